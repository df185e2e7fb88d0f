"""Limits on, and allocations to, the parts of a book that a column of the instruments file selects."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from msgspec import structs

from streamrisk.engine.offline.assess import assess
from streamrisk.model import events as e
from streamrisk.model.errors import InputError
from streamrisk.model.instruments import Instrument
from streamrisk.model.limits import Limit
from streamrisk.model.records import DataAlert, LimitAlert
from streamrisk.model.results import ProposedTrade
from tests.engine.oracle import sorted_figures
from tests.engine.worlds import Run, day, make_setup, ticks, two_shares, walk

SECTORS = {"A": "Energy", "B": "Banks", "C": "energy"}
HELD = [("f/x", "A", 100), ("f/x", "B", 200), ("f/y", "C", -30)]


def share(symbol, sector):
    return Instrument(symbol=symbol, attributes={"Sector": sector} if sector else {})


def fund(sectors=SECTORS, more=(), settings=None, **fields):
    limit = Limit(**{"book": "f", "measure": "gross", "amount": 1e6, "slice": {"sector": "energy"}} | fields)
    return two_shares(
        HELD, instruments=[*map(share, sectors, sectors.values()), *more], limits=(limit,), **settings or {}
    )


def status(run):
    return run.monitor.view().limits()[0]


def unjudged(run):
    return [alert.message for alert in run.of(DataAlert, problem="limit-unjudged", state="warning")]


def test_the_var_of_a_slice_is_that_of_its_positions_alone():
    setup = fund(measure="var", confidence=0.95, amount=1)
    returns = (setup.history.prices[1:] / setup.history.prices[:-1] - 1)[-40:]
    (alert,) = Run(setup).of(LimitAlert)
    assert alert.value == pytest.approx(sorted_figures(returns @ [10_000, 0, -3000], 0.95)[0], rel=1e-9)
    assert (alert.rule, alert.slice) == ("f:var:historical:0.95:sector=energy", "sector=energy")
    assert "B" not in [each.symbol for each in alert.contributors]


def test_a_share_is_of_the_whole_book_so_a_tick_outside_the_slice_can_breach():
    run = Run(fund(unit="share", amount=0.5, warn=1)).apply(ticks(("4 10:00", "B", 96), ("4 10:01", "B", 94)))
    assert [(alert.price, alert.value) for alert in run.of(LimitAlert)] == [(94, pytest.approx(13_000 / 25_800))]


def test_the_loss_of_a_slice_has_only_its_own_trades():
    run = Run(fund(measure="loss", amount=100)).apply(day(4, A=99.5, B=90))
    run.apply(*(e.Trade(id=s, book="f/x", symbol=s, quantity=10, price=105) for s in "BA"))
    assert [(alert.cause_id, alert.value) for alert in run.of(LimitAlert)] == [("A", pytest.approx(50 + 55))]
    assert status(run.restart()).value == pytest.approx(105)


def test_a_new_value_in_the_column_slices_again():
    run = Run(fund(amount=20_000)).apply(e.DefineInstrument(id="1", instrument=share("B", "energy")))
    assert [(alert.cause_id, alert.value) for alert in run.of(LimitAlert)] == [("1", 33_000)]
    assert status(run.restart()).value == 33_000
    assert status(run.restart(fund(SECTORS | {"A": "mining"}, amount=20_000))).value == 23_000


def test_an_instrument_that_changes_its_slice_brings_only_its_later_pnl_to_a_drawdown():
    run = Run(fund(measure="drawdown")).apply(day(4, A=99, B=110))
    run.apply(e.DefineInstrument(id="1", instrument=share("B", "energy")))
    assert status(run).value == pytest.approx(100)
    assert status(run.apply(day(5, B=109))).value == pytest.approx(300)


def test_columns_that_a_file_gains_leave_the_terms_that_were_sent():
    run = Run(fund(dict.fromkeys("ABC"))).apply(
        e.DefineInstrument(id="1", instrument=Instrument(symbol="A", multiplier=2))
    )
    assert status(run.restart(fund())).value == 23_000


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ({"secter": "energy"}, 'No instrument has a column "secter". Did you mean "sector"?'),
        ({"sector": ("banks", "enrgy")}, 'No instrument has the sector "enrgy". Did you mean "energy"?'),
        ({"currency": "EUR"}, 'No instrument has the currency "eur".'),
    ],
)
def test_a_column_or_value_that_nothing_has_is_unjudged(written, message):
    run = Run(fund(slice=written))
    assert (status(run).value, status(run).unjudged) == (None, True)
    assert [message in each for each in unjudged(run)] == [True]


def test_a_slice_that_is_listed_but_not_held_is_zero():
    assert status(Run(fund(more=[share("D", "mining")], slice={"sector": "mining"}))).value == 0


def test_a_held_instrument_without_a_value_never_clears_a_breach():
    run = Run(fund(amount=12_000)).apply(e.DefineInstrument(id="1", instrument=share("A", None)))
    assert (status(run).state, status(run).value, status(run).partial_value) == ("breach", None, 3000)
    assert ['"A" has no sector' in each for each in unjudged(run)] == [True]
    run.apply(e.Trade(id="2", book="f/x", symbol="A", quantity=-100))
    assert (status(run).state, len(run.of(DataAlert, problem="limit-unjudged", state="resolved"))) == ("ok", 1)


def test_cash_needs_no_value_and_an_option_has_that_of_its_underlying():
    call = Instrument(
        symbol="X", type="option", underlying="A", right="call", strike=1, expiry=date(2024, 6, 3), volatility=0.1
    )
    run = Run(fund(more=[call], settings={"cash_ledger": True}, measure="delta"))
    trade = {"book": "f/y", "symbol": "X", "quantity": 50}
    assert run.monitor.view().whatif([ProposedTrade(**trade)]).limits[0].value == pytest.approx(120)
    assert (status(run.apply(e.Trade(id="1", **trade))).value, unjudged(run)) == (pytest.approx(120), [])


@pytest.mark.parametrize("method", ["historical", "parametric", "adaptive"])
def test_an_allocation_by_a_column_is_that_to_books_with_the_same_positions(method):
    setup = fund(settings={"risk": {"methods": (method,)}})
    books = tuple(structs.replace(row, book=f"f/{SECTORS[row.symbol].lower()}") for row in setup.positions)
    found, expected = (
        assess(setup).allocate("f", by="Sector"),
        assess(replace(setup, positions=books)).allocate("f", by="book"),
    )
    assert [(row.column, f"f/{row.group.lower()}") for row in found] == [("sector", row.sub_book) for row in expected]
    figures = (
        [(row.contribution, row.component_var, row.incremental_var) for row in rows] for rows in (found, expected)
    )
    np.testing.assert_allclose(*figures, rtol=1e-7)


def test_an_allocation_keeps_what_has_no_value_and_refuses_an_unknown_column():
    view = assess(fund(SECTORS | {"B": None}))
    assert {row.group for row in view.allocate("f", by="sector")} == {"Energy", ""}
    with pytest.raises(InputError, match='Did you mean "sector"'):
        view.allocate(by="secter")


@pytest.mark.parametrize("column", ["symbol", "underlying"])
def test_a_slice_follows_a_symbols_new_name(column):
    run = Run(fund(slice={column: "A"}, amount=5_000)).apply(e.Rename(id="1", symbol="A", to="AA"))
    assert (status(run.restart()).value, [alert.state for alert in run.of(LimitAlert)]) == (10_000, ["breach"])


def test_an_accent_is_the_same_however_it_is_encoded():
    sectors = {"A": "Soci\u00e9t\u00e9", "B": "Socie\u0301te\u0301", "C": "other"}
    assert status(Run(fund(sectors, slice={"sector": sectors["A"]}))).value == 30_000


def test_an_fx_pair_is_in_the_slices_of_its_foreign_currencies():
    levels = {"EURUSD": 1.1, "USDJPY": 150.0, "EURGBP": 0.88}
    prices = {pair: walk(np.random.default_rng(0), 61, 0.005, level) for pair, level in levels.items()}
    limits = tuple(
        Limit(book="f", measure="gross", amount=1e9, slice={"currency": code}) for code in ("EUR", "GBP", "JPY")
    )
    pairs = [Instrument(symbol=pair, type="fx") for pair in levels]
    view = assess(make_setup(prices, [("f", pair, 1000) for pair in levels], pairs, limits=limits))
    assert [row.value for row in view.limits()] == pytest.approx([2200, 1100, 1000])
    assert {row.group for row in view.allocate("f", by="currency")} == {"EUR", "JPY"}
