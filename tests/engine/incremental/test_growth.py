"""Tables that have taken in new positions, books and limits give the records of tables that are built each time."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

from streamrisk.engine.limit_checker import LimitChecker
from streamrisk.model.events import RaiseLimit, RemoveLimit, SetLimit, Ticks, Trade
from streamrisk.model.instruments import Position
from streamrisk.model.limits import Limit
from streamrisk.model.records import LimitAlert
from streamrisk.risk.portfolio.tree import BookTree
from tests.engine.desks import HOLDABLE
from tests.engine.limits.test_every_kind import classified_desk, limits_near_their_figures, record_of, with_limits
from tests.engine.worlds import Run, make_setup, walk

BOOKS = ("firm/x", "firm/y", "firm/a", "firm/x/deep", "firm", "other", "early", "late")
# These take far longer to price than the other options and bonds.
SYMBOLS = [symbol for symbol in HOLDABLE if symbol not in ("EARLY", "PAR", "BUND", "FWD")]


def growing_desk(seed):
    """Every symbol is held somewhere, so that no trade needs new scenarios."""
    (setup, events), random = classified_desk(seed), np.random.default_rng(seed)
    held = [each for each in setup.positions[::3] if each.symbol in SYMBOLS]
    held += [Position("store", symbol, 5.0) for symbol in SYMBOLS]
    setup = replace(setup, positions=(*held, *(Position(book, "A", 30.0) for book in ("firm/x", "other"))))
    drafts = list(limits_near_their_figures(setup, random))
    globs = [structs.replace(each, book="firm/*", name=f"glob-{each.name}") for each in drafts[20::3]]
    awaited = [structs.replace(drafts[9], name="awaited", reference="late")]
    setup, spare = with_limits(setup, [*drafts[:20], *globs, *awaited]), [*drafts, *globs]
    mixed, held = [], {}
    for number, event in enumerate([event for event in events if isinstance(event, Ticks)][:100]):
        draw, rule, id = random.random(), spare[random.integers(len(spare))], f"change-{number}"
        amount = rule.amount * random.uniform(0.5, 2)
        if draw < 0.3:
            key = str(random.choice(BOOKS)), str(random.choice(SYMBOLS))
            held[key] = float(random.integers(-20, 20))
            change = Trade(id=id, book=key[0], symbol=key[1], quantity=held[key])
        elif draw < 0.36 and held:
            (book, symbol), quantity = held.popitem()
            change = Trade(id=id, book=book, symbol=symbol, quantity=-quantity)
        elif draw < 0.5:
            unit = str(random.choice([rule.unit, rule.unit, "share"]))
            change = SetLimit(id=id, limit=structs.replace(rule, amount=amount, unit=unit))
        elif draw < 0.6:
            change = RaiseLimit(id=id, rule=rule.rule, book=rule.book.replace("*", "x"), amount=amount, duration="5m")
        else:
            change = RemoveLimit(id=id, rule=rule.rule) if draw < 0.66 else None
        mixed += [event, change] if change else [event]
    return setup, mixed


def rebuilt_each_time(monkeypatch, setup, events):
    with monkeypatch.context() as patch:
        patch.setattr(LimitChecker, "follow_positions", lambda *_: False)
        patch.setattr(LimitChecker, "follow_rules", lambda *_: False)
        return Run(setup).apply(*events)


def count_rebuilds(run, events):
    count = 0
    for event in events:
        checker = run.monitor.state.checker
        count += run.apply(event).monitor.state.checker is not checker and not isinstance(event, Ticks)
    return count


@pytest.mark.parametrize(("seed", "is_cramped"), [(0, False), (1, False), (3, True)])
def test_grown_tables_give_the_records_of_rebuilt_ones_to_the_last_digit(monkeypatch, seed, is_cramped):
    setup, events = growing_desk(seed)
    rebuilt = rebuilt_each_time(monkeypatch, setup, events)
    monkeypatch.setattr("streamrisk.engine.incremental.entry_store._SPARE_ENTRIES", 0 if is_cramped else 2)
    monkeypatch.setattr("streamrisk.engine.incremental.pools._LEAST_SPARE", 0 if is_cramped else 100_000)
    grown = Run(setup)
    assert count_rebuilds(grown, events) in (range(2, 30) if is_cramped else range(8))
    assert all(grown.of(LimitAlert, cause=cause) for cause in ("tick", "trade", "limit"))
    assert record_of(grown) == record_of(rebuilt)
    assert grown.stored["limits"] == rebuilt.stored["limits"]
    portfolio = grown.monitor.state.portfolio
    tree = BookTree.of(portfolio.positions.holdings(), portfolio.risk_model.layout.index)
    for field in ("names", "index", "starts", "nodes", "instruments", "quantities", "holders"):
        np.testing.assert_equal(getattr(portfolio.tree, field), getattr(tree, field))


def test_a_view_keeps_the_positions_that_it_was_taken_with():
    random = np.random.default_rng(0)
    prices, positions = {name: walk(random, 300) for name in "AB"}, [("firm/b", "A", 1), ("firm/c", "B", 2)]
    run = Run(make_setup(prices, positions, limits=(Limit(book="firm*", measure="gross", amount=1e9),)))
    view, expected = run.monitor.view(), run.monitor.view().books()
    trades = [Trade(id=book, book=book, symbol="B", quantity=5) for book in ("firm/a", "firm/b", "firm/c")]
    assert count_rebuilds(run, trades) == 0
    assert view.books() == expected
