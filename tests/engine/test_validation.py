from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from streamrisk.engine.engine import Engine
from streamrisk.model.clock import ClockSettings
from streamrisk.model.errors import InputError
from streamrisk.model.instruments import Instrument
from streamrisk.model.limits import Limit, Stress
from tests.engine.worlds import make_setup, two_shares, walk

NOTE = {"symbol": "N", "type": "bond", "expiry": date(2030, 1, 1), "yield_symbol": "A"}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"positions": [("a", "AA", 1)]}, '"AA" has no price history. Did you mean "A"'),
        ({"instruments": [Instrument(symbol="A", currency="CHF")]}, 'Add "CHFUSD" to the history'),
        ({"instruments": [Instrument(symbol="A", proxy="INDEX")]}, 'the proxy of "A"'),
        ({"instruments": [Instrument(symbol="A"), Instrument(symbol="A")]}, "listed twice"),
        (
            {"instruments": [Instrument(quote="decimal", **NOTE)], "positions": [("a", "N", 1)]},
            'Set quote to "percent"',
        ),
        ({"limits": (Limit(book="c", measure="gross", amount=1),)}, "matches no book"),
        ({"stress": (Stress(name="s", shocks={"X*": -0.1}),)}, 'shocked in "s"'),
        ({"risk": {"confidence": (0.99,)}}, "Raise window to 100"),
        ({"risk": {"confidence": (0.99,), "window": 100}}, "has 60 of the 100 returns"),
        ({"risk": {"methods": ("monte-carlo",), "simulations": 10}}, "Raise simulations to 20"),
        ({"risk": {"methods": ("bootstrap",)}}, "one-shot"),
        ({"positions": [(f"b{number}", "A", 1) for number in range(10_001)]}, "over the limit of 10,000"),
        (
            {
                "positions": [(f"b{n}", "A", 1) for n in range(200)],
                "risk": {"methods": ("monte-carlo",), "simulations": 2_000_000},
            },
            "Lower simulations",
        ),
    ],
)
def test_a_set_up_that_cannot_give_true_figures_is_refused_with_the_cure(changes, words):
    with pytest.raises(InputError, match=words):
        Engine(two_shares(**changes))


def test_an_error_names_the_line_of_the_setting():
    setup = replace(two_shares(risk={"confidence": (0.99,)}), places={"risk.window": "streamrisk.toml, line 9"})
    with pytest.raises(InputError, match=r"^streamrisk\.toml, line 9: "):
        Engine(setup)


def test_what_is_likely_a_wrong_unit_is_warned_of():
    prices = {"A": walk(np.random.default_rng(0), 41, last=0.04)}
    setup = make_setup(
        prices, [("a", "N", 1)], [Instrument(**NOTE)], risk={"volatility": 0.2}, clock=ClockSettings(bar="1h")
    )
    rate, year = Engine(setup).warnings
    assert "is read as 0.04%" in rate
    assert "Set bars_per_year" in year
