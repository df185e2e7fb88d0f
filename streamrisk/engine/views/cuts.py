"""The smallest cut in one position that ends a breach."""

from collections.abc import Callable

import numpy as np

from streamrisk.engine.limits.figures import LimitFigures
from streamrisk.engine.limits.rules import BookLimit
from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.model.books import counts_in
from streamrisk.model.results import Cut
from streamrisk.risk.instruments.columns import slice_mask
from streamrisk.risk.instruments.kind import CASH, MARGINED
from streamrisk.risk.instruments.tables import EXPOSURE, GAIN
from streamrisk.risk.measures.estimators import estimate_rows
from streamrisk.risk.portfolio.book_weights import Amounts
from streamrisk.risk.portfolio.contributions import marginal_figures
from streamrisk.risk.portfolio.limit_measures import MEASURES, aggregate, parts_of
from streamrisk.risk.portfolio.tree import Holdings

# A large book is not searched in full. This many positions are tried for their total effect on the figure, and as many
# for their effect per unit of exposure.
_SHORTLIST = 25
# A figure can rise again as a cut grows, so the search first finds the smallest of these steps that is enough, and then
# bisects.
_STEPS = 16
_BISECTIONS = 30


def _figure_after(
    figures: LimitFigures, limit: BookLimit, instruments: IntArray, has_cash: bool
) -> Callable[[FloatArray], FloatArray]:
    """The limit's figure as a function of the quantity that is traded in each of `instruments`, one at a time."""
    (valuation, node), measure = figures.scope(limit), MEASURES[limit.rule.measure]
    tree, reference_figure = valuation.tree, figures.reference_figure(limit)
    span = tree.span(node)
    per_unit = valuation.exposure if limit.scenario_set else figures.per_unit(measure.component)
    sizes = tree.amounts(per_unit)[span]
    places = np.searchsorted(tree.instruments[span], instruments)
    units = valuation.unit_pnl(limit.scenario_set, instruments) if limit.scenario_set else np.zeros(0)

    worth, fx_rows = valuation.worth[instruments], valuation.pricing.instruments["fx_row"][instruments]
    cash = np.zeros(len(instruments))
    if has_cash and limit.scenario_set:
        # What is sold turns into cash in its own currency, unless it is that cash.
        is_paid = (fx_rows >= 0) & (valuation.pricing.instruments["pricer"][instruments] != CASH)
        reference, symbols = valuation.layout.reference, valuation.layout.symbols
        paid_in = [reference.cash_in(reference[symbols[at]].currency) for at in instruments.tolist()]
        is_paid &= slice_mask(reference, limit.rule.selection, paid_in).members
        is_adaptive = valuation.risk_model.scenario_sets[limit.scenario_set].sub_bars is not None
        cash, shocks = -worth * is_paid, valuation.risk_model.scenario_sets[limit.scenario_set].matrix[fx_rows]
        if is_adaptive:
            shocks = np.hstack([shocks, valuation.open_bar.rates[instruments]])
        units[:, : shocks.shape[1]] += cash[:, None] * shocks
        if is_adaptive:
            cash = cash * (1 - shocks[:, -1])

    def after(traded: FloatArray) -> FloatArray:
        if limit.scenario_set:
            pnl = valuation.pnl(limit.scenario_set)[node] + traded[:, None] * units
            trades = Amounts.each(instruments, traded)._replace(cash=cash * traded)
            pnl = valuation.changed(limit.scenario_set, node, pnl, trades)
            figure = estimate_rows(figures.estimator(limit), pnl)[:, 0, measure.figure]
        else:
            new = np.tile(sizes, (len(traded), 1))
            new[np.arange(len(traded)), places] += traded * per_unit[instruments]
            figure = aggregate(measure.figure, new.ravel(), np.arange(len(traded) + 1) * len(sizes))
        if limit.rule.unit == "money":
            return figure / reference_figure
        value = figures.value(limit) + traded * worth * (not has_cash)
        return np.asarray(figure / np.where(value > 0, value, np.nan) / reference_figure)

    return after


def smallest_cut(figures: LimitFigures, holdings: Holdings, limit: BookLimit, has_cash: bool) -> Cut | None:
    """The cut that gives up the least exposure. None if no single position is enough, or if no trade can help."""
    (valuation, node), rule, members = figures.scope(limit), limit.rule, figures.mask(limit)
    under = [(book, held) for book, held in holdings.items() if counts_in(book, limit.book)]
    options = [(book, symbol, quantity) for book, held in under for symbol, quantity in held.items() if quantity]
    options = [option for option in options if members[valuation.layout.index[option[1]]]]
    if has_cash and MEASURES[rule.measure].component == EXPOSURE:
        # The sale of a foreign asset leaves its exposure in foreign cash.
        table, index = valuation.pricing.instruments, valuation.layout.index
        stays = (table["fx_steps"] > 0) & (table["pricer"] != CASH) & (table["pricer"] != MARGINED)
        reference = valuation.layout.reference
        paid_in = [reference.cash_in(reference[symbol].currency) for symbol in valuation.layout.symbols]
        stays &= slice_mask(reference, rule.selection, paid_in).members
        options = [option for option in options if not stays[index[option[1]]]]
    if MEASURES[rule.measure].component == GAIN or not options:
        return None
    instruments = np.array([valuation.layout.index[symbol] for _, symbol, _ in options])
    held = np.array([quantity for *_, quantity in options])
    exposure = effect = np.abs(held * valuation.exposure[instruments])
    if limit.scenario_set:
        distinct, back = np.unique(instruments, return_inverse=True)
        pnl = valuation.pnl(limit.scenario_set)[node]
        slopes = marginal_figures(valuation, limit.scenario_set, node, limit.confidence_index, distinct, pnl)
        effect = held * slopes[back, 1]
    elif (component := MEASURES[rule.measure].component) != EXPOSURE:
        effect = parts_of(MEASURES[rule.measure].figure, held * figures.per_unit(component)[instruments])
    by_size = effect / np.maximum(exposure, 1e-300)
    tried = np.union1d(np.argsort(-effect)[:_SHORTLIST], np.argsort(-by_size)[:_SHORTLIST])
    after, held = _figure_after(figures, limit, instruments[tried], has_cash), held[tried]

    # An existing breach ends only below its clearing level. One that the proposed trades would cause only has to stay
    # below the limit.
    target = limit.amount * (rule.clear if limit.record.state == "breach" else 1)
    enough = np.array([after(-held * step / _STEPS) < target for step in range(1, _STEPS + 1)])
    if not enough.any():
        return None
    high = (enough.argmax(axis=0) + 1) / _STEPS
    low = high - 1 / _STEPS
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        ends = after(-held * middle) < target
        low, high = np.where(ends, low, middle), np.where(ends, middle, high)
    best = int(np.argmin(np.where(enough.any(axis=0), high * exposure[tried], np.inf)))
    book, symbol, _ = options[tried[best]]
    return Cut(
        rule=limit.id,
        limit_book=limit.book,
        book=book,
        symbol=symbol,
        quantity=float(-held[best] * high[best]),
        exposure=float(high[best] * exposure[tried[best]]),
        value=float(after(-held * high)[best]),
    )
