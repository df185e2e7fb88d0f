"""Computes the figures at the end of a history, without running a monitor."""

import numpy as np

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.context import EngineContext
from streamrisk.engine.limits.rules import by_id
from streamrisk.engine.marketdata.prices import MarketPrices
from streamrisk.engine.portfolio.marks import mark_to_closes
from streamrisk.engine.portfolio.settlement import after_last_close
from streamrisk.engine.risk_model import RiskModelBuilder
from streamrisk.engine.validation import check_counts, check_figures, check_setup, warnings_of
from streamrisk.engine.views.inputs import ViewInputs
from streamrisk.engine.views.view import View
from streamrisk.model.errors import InputError
from streamrisk.model.setup import Setup
from streamrisk.risk.portfolio.tree import Holdings


def prepare(setup: Setup, *, need_var: bool = True) -> tuple[EngineContext, MarketPrices, Holdings]:
    """Checks the set-up, and gives the prices and the quantities at the history's last close."""
    context = EngineContext.of(setup)
    if not len(context.history):
        if any(source.follows_holdings and source.history for source in setup.settings.sources):
            raise InputError("The sources' history has not been fetched yet. Start `streamrisk run` once to fetch it.")
        raise InputError("There are no prices at or before that date. Give a price file, or a later date.")
    if not setup.positions:
        raise InputError("There are no positions. Add a row with a symbol and a quantity.", setup.settings.positions)
    check_setup(setup, context)
    if need_var:
        check_counts(setup, context)
    prices = MarketPrices(context.history, len(context.history), context.risk.window, {}, ChangeSet())
    prices.track(context.reference.markable)
    mark_to_closes(context, prices)
    return context, prices, context.quantities(setup.positions, prices.market())


def assess(setup: Setup, *, need_var: bool = True) -> View:
    """If `need_var` is false, too few observations are not an error: stress losses and sensitivities need none."""
    context, prices, holdings = prepare(setup, need_var=need_var)
    holdings = after_last_close(context, holdings, prices)
    valuation = RiskModelBuilder(context).value(holdings, prices.market())
    check_figures(setup, context, valuation, need_var=need_var)
    inputs = ViewInputs(
        context=context,
        risk_model=valuation.risk_model,
        tree=valuation.tree,
        market=valuation.market,
        holdings=holdings,
        rules=by_id(setup.settings.limits),
        states={},
        opening=holdings,
        closes=np.append(context.history.prices[-2:][0], prices.last[len(context.history.symbols) :]),
        earlier=prices.bars[:-1],
        warnings=tuple(warnings_of(context, valuation, prices.contracts.bar.unusable)),
    )
    return View(inputs)
