"""The figures and limit states after proposed trades."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from streamrisk.engine.ledger.entries import added
from streamrisk.engine.limits.figures import LimitFigures
from streamrisk.engine.limits.rules import apply_rules
from streamrisk.engine.risk_model import RiskModelBuilder
from streamrisk.engine.validation import too_large
from streamrisk.engine.views.cuts import smallest_cut
from streamrisk.engine.views.inputs import ViewInputs
from streamrisk.engine.views.limits import with_next_state
from streamrisk.engine.views.results import ResultBuilder
from streamrisk.model.books import check_book
from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.model.instruments import check_number
from streamrisk.model.results import ProposedTrade, WhatIfResult
from streamrisk.risk.portfolio.tree import BookTree, Holdings, nodes_of, symbols_of
from streamrisk.risk.portfolio.valuation import Valuation

_MAX_CUTS = 10


def _cash_leg(inputs: ViewInputs, trade: ProposedTrade) -> Iterator[tuple[str, float]]:
    context, reference = inputs.context, inputs.context.reference
    paid = trade.quantity * float(context.prices_only([trade.symbol], inputs.market).worth[0])
    if reference[trade.symbol].type != "cash":
        currency, paid = reference[trade.symbol].currency, paid / context.fx_rate(trade.symbol, inputs.market)
    else:
        currency, paid = reference.base, paid if reference.route(trade.symbol) else 0.0
    if paid and not math.isnan(paid):
        yield reference.cash_in(currency), -paid


def _after(inputs: ViewInputs, trades: Sequence[ProposedTrade]) -> Holdings:
    holdings, market = dict(inputs.holdings), inputs.market
    for trade in trades:
        check_book(trade.book)
        check_number(trade.quantity, "quantity")
        for factor in inputs.context.reference.needs([trade.symbol]):
            if factor not in market.columns:
                hint = did_you_mean(factor, market.columns) or " Add its prices to the history."
                raise InputError(f'"{factor}" has no price history.{hint}')
        held = holdings.get(trade.book, {})
        holdings[trade.book] = {**held, trade.symbol: added(held.get(trade.symbol, 0.0), trade.quantity)}
        if inputs.context.settings.cash_ledger:
            held = holdings[trade.book]
            holdings[trade.book] = {**held, **{s: held.get(s, 0.0) + amount for s, amount in _cash_leg(inputs, trade)}}
    if excess := too_large(len(nodes_of(holdings)), len(symbols_of(holdings)), inputs.context.risk):
        raise InputError(excess)
    return holdings


def whatif(
    inputs: ViewInputs, now: ResultBuilder, present: LimitFigures, trades: Sequence[ProposedTrade]
) -> WhatIfResult:
    context, holdings = inputs.context, _after(inputs, trades)
    risk_model = inputs.risk_model
    if not risk_model.layout.index.keys() >= set(symbols_of(holdings)):
        risk_model = RiskModelBuilder(context).risk_model(symbols_of(holdings), inputs.market)

    def results_of(held: Holdings) -> ResultBuilder:
        tree = BookTree.of(held, risk_model.layout.index)
        valuation = Valuation(risk_model, tree, inputs.market)
        return ResultBuilder(valuation, context.risk, np.zeros(len(tree)), inputs.stale)

    after = results_of(holdings) if trades else now
    tree = after.valuation.tree
    before = (
        now if tree.names == inputs.tree.names else results_of({book: {} for book in holdings} | dict(inputs.holdings))
    )
    touched = set(nodes_of(trade.book for trade in trades) or tree.names)
    applied = apply_rules(inputs.rules, inputs.states, tree.index, context.risk)
    applied = [limit for limit in applied if limit.book in touched or limit.rule.reference in touched]
    figures = LimitFigures(after.valuation, applied, inputs.adjustments, present)
    limits = [(limit, with_next_state(inputs, figures, limit, after.stale_nodes)) for limit in applied]
    breached = [(limit, status) for limit, status in limits if status.state == "breach" and status.utilisation]
    worst = sorted(breached, key=lambda pair: -(pair[1].utilisation or 0))[:_MAX_CUTS]
    has_cash = context.settings.cash_ledger
    return WhatIfResult(
        before=tuple(row for row in before.risk() if row.book in touched),
        risk=tuple(row for row in after.risk() if row.book in touched),
        limits=tuple(status for _, status in limits),
        cuts=tuple(cut for limit, _ in worst if (cut := smallest_cut(figures, holdings, limit, has_cash))),
    )
