"""The engine against an independent ledger and a fresh `var`, after every step of a seeded month."""

from collections import Counter

import msgspec
import pytest

from streamrisk.analyses.load import by_kind, load_request
from streamrisk.files.setup import load_setup
from streamrisk.model.events import Instruction, Ticks
from streamrisk.model.records import DeadLetter, Outcome
from streamrisk.model.times import to_nanos
from tests.back_office import FILES, SETTINGS, Month
from tests.engine.worlds import Run

SEEDS = range(6)


def play(run, config, kind, content):
    if kind == "ticks":
        run.apply(Ticks.of((to_nanos(stamp), symbol, price) for stamp, symbol, price in content))
        return
    if kind == "restart":
        run.restart(load_setup(config))
    elif kind == "load":
        settings = run.setup.settings
        paths = by_kind([str(config.parent / name) for name in FILES], settings, None)
        run.apply(load_request(paths, settings, config, lambda _: None).files)
    run.apply(*msgspec.convert(content or [], list[Instruction]))


@pytest.mark.parametrize("seed", SEEDS)
def test_positions_and_figures_are_right_after_every_step_of_a_month(tmp_path, seed):
    month, config = Month(tmp_path, seed), tmp_path / "streamrisk.toml"
    config.write_text(SETTINGS)
    run = Run(load_setup(config))
    for number, step in enumerate(month.steps()):
        play(run, config, *step)
        view = run.monitor.view()
        assert {(row.book, row.symbol): row.quantity for row in view.positions()} == month.positions(), (number, step)
        expected = month.figures()
        found = {(row.book, row.method, name): getattr(row, name) for row in view.risk() for name in ("var", "es")}
        # A book that has been emptied stays until the close, with no risk.
        assert found == pytest.approx(dict.fromkeys(found, 0) | expected, rel=1e-9, abs=1e-7), (number, step)
    assert run.of(DeadLetter) == []
    assert [row.date for row in run.of(Outcome, book="equities", method="historical", revision=0)] == month.live_days()


def test_the_months_have_every_kind_of_event(tmp_path):
    seen = Counter()
    for seed in SEEDS:
        month = Month(tmp_path, seed)
        list(month.steps())
        seen += month.seen
    kinds = ("trade", "amendment", "cancel", "positions", "split", "dividend", "new symbol", "break", "outage")
    assert min(seen[kind] for kind in (*kinds, "restatement", "restart", "nightly load", "nightly restart")) >= 5
