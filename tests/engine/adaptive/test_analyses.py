"""What-if, allocation, cuts and the explanation of a change, each held to figures of other positions."""

from datetime import date

import numpy as np
import pytest
from pytest import approx

from streamrisk.model.events import FeedIdled, Trade
from streamrisk.model.instruments import Instrument
from streamrisk.model.limits import Limit
from streamrisk.model.results import ProposedTrade
from streamrisk.model.times import HOUR
from tests.engine.adaptive.markets import hourly_walks, rows, setup_of, with_limits
from tests.engine.worlds import Run, make_setup, ticks

WALKS = hourly_walks(6, 161, (0.4, 0.3))
WALKS[:-2, :-1, 2] = np.nan
PUT = Instrument(
    symbol="PUT", type="option", underlying="C", right="put", strike=99, expiry=date(2024, 6, 3), volatility=0.2
)
POSITIONS = [("f/a", "A", 100), ("f/a", "B", -40), ("f/b", "B", -60), ("f/b", "PUT", 25), ("f", "C", 25)]
FALL = ticks(("4 10:20", "A", 97), ("4 11:10", "C", 98), ("4 11:40", "A", 98.5), ("4 12:01", "B", 100.4))


def fallen(positions=POSITIONS, **options):
    return Run(setup_of(WALKS, positions, instruments=[PUT], **options)).apply(FALL)


def after(view, *trades):
    row = view.whatif([ProposedTrade(book=book, symbol=symbol, quantity=size) for book, symbol, size in trades]).risk[0]
    return np.array([row.var, row.es])


@pytest.mark.parametrize("risk", [{}, {"horizon": 4, "reference": "expected", "quantile": "linear"}])
def test_contributions_are_the_slopes_of_the_what_if_and_add_up(risk):
    view = fallen(risk=risk).monitor.view()
    weights = view._results.valuation.pnl("adaptive")[0, -2:]
    assert ((weights > 0.01) & (weights < 0.995)).all(), "the weights must move with the positions"
    whole, parts = view.risk("f")[0], view.allocate("f")
    for part in parts:
        up, down = (after(view, ("f", part.symbol, size)) for size in (0.01, -0.01))
        assert (part.marginal_var, part.per_unit) == approx(tuple((up - down) / 0.02), 1e-5)
        assert part.incremental_var == approx(whole.var - after(view, ("f", part.symbol, -part.quantity))[0], 1e-8)
    by_book = view.allocate("f", by="book")
    for part in by_book:
        own = [(book, symbol, -size) for book, symbol, size in POSITIONS if book == part.sub_book]
        less, more = (
            after(view, *((book, symbol, size * step) for book, symbol, size in own)) for step in (1e-4, -1e-4)
        )
        assert (part.component_var, part.contribution) == approx(tuple((more - less) / 2e-4), 1e-5)
        assert part.incremental_var == approx(whole.var - after(view, *own)[0], 1e-8)
    for each in (parts, by_book):
        assert (sum(p.component_var for p in each), sum(p.contribution for p in each)) == approx((whole.var, whole.es))


def test_diversification_counts_a_parents_own_positions_as_a_book():
    found = fallen().monitor.view().risk()
    assert found[0].diversification == approx(
        found[1].var + found[2].var + fallen(POSITIONS[-1:]).row("f").var - found[0].var
    )


def test_a_what_if_in_a_symbol_that_nobody_holds_is_the_figure_after_that_trade():
    run = fallen(POSITIONS[:3])
    expected = after(run.monitor.view(), ("f/a", "C", 80))
    row = run.apply(Trade(id="t", book="f/a", symbol="C", quantity=80)).row("f")
    assert (row.var, row.es) == approx(tuple(expected), 1e-9)


def test_the_smallest_cut_of_a_foreign_share_gives_the_figure_that_it_promises():
    prices = {"SAP": WALKS[:, -1, 0], "B": WALKS[:, -1, 1], "EURUSD": WALKS[:, -1, 2] / 90}
    positions, risk = (
        [("f", "SAP", 100), ("f", "B", -70), ("f", "EUR", -6000)],
        {"window": 150, "methods": ("adaptive",)},
    )
    setup = make_setup(prices, positions, [Instrument(symbol="SAP", currency="EUR")], risk=risk, cash_ledger=True)
    feed = ticks(("4 10:20", "SAP", 97), ("4 11:10", "EURUSD", 1.1), ("4 11:40", "B", 100.5))
    limit = Limit(book="f", method="adaptive", confidence=0.95, amount=0.9 * Run(setup).apply(feed).row("f").var)
    view = Run(with_limits(setup, limit)).apply(feed).monitor.view()
    [cut] = view.whatif([]).cuts
    assert after(view, (cut.book, cut.symbol, cut.quantity))[0] == approx(cut.value, 1e-8)
    assert cut.value == approx(0.98 * limit.amount)


def test_a_fall_is_explained_by_volatility_and_the_smaller_exposure_by_prices():
    run = Run(setup_of(WALKS, [("a", "A", 100)], risk={"methods": ("adaptive", "filtered")}))
    (calm, _), opening = run.monitor.view().explain(), run.row("a").var
    run.apply(ticks(("4 10:20", "A", 95)), Trade(id="t", book="a", symbol="A", quantity=50))
    change, other = run.monitor.view().explain()
    assert change.previous + change.roll + change.prices + change.volatility + change.trades == approx(change.var)
    assert (change.previous, change.roll, calm.prices) == approx((calm.previous, calm.roll, 0))
    assert change.prices == approx(-0.05 * (change.previous + change.roll))
    assert change.trades == approx(change.var / 3)
    assert change.volatility - calm.volatility > opening
    assert other.volatility == 0


def test_the_decay_of_a_weekend_and_an_options_own_price_are_no_market_move():
    expiring = {"type": "option", "underlying": "A", "strike": 100, "expiry": date(2024, 3, 8), "volatility": 0.16}
    options = [Instrument(symbol=right.upper(), right=right, **expiring) for right in ("call", "put")]
    run = Run(setup_of(WALKS, [("a", "CALL", 100), ("a", "PUT", 100)], instruments=options))
    run.apply(ticks(("4 10:20", "A", 100), ("4 10:21", "PUT", 0.3), ("4 10:40", "A", 100)))
    assert run.book("a").loss > 2 * run.book("a").volatility
    assert not run.monitor.view()._results.valuation.pnl("adaptive")[0, -10:-2].any()


def test_a_book_without_history_has_no_volatility_and_a_flat_one_has_no_risk():
    run = Run(setup_of(WALKS, [("a", "A", 100), ("flat", "A", 0)]))
    run.apply(Trade(id="t", book="a", symbol="NEW", quantity=1, price=5), rows(4, WALKS[-1][:2]), FeedIdled(HOUR))
    assert (run.row("a").var, run.book("a").volatility_ratio) == (None, None)
    assert (run.row("flat").var, run.book("flat").volatility, run.book("flat").volatility_ratio) == (0, 0, None)
