"""Splits and dividends. Each is checked again when it is due, since it may have waited for days."""

from streamrisk.engine.limits.states import Cause
from streamrisk.engine.portfolio import corporate_actions
from streamrisk.engine.state import EngineState
from streamrisk.model.events import CorporateAction, Dividend, Split
from streamrisk.model.times import NEVER, iso


def check_split(state: EngineState, action: CorporateAction) -> str | None:
    prices = state.portfolio.prices
    if action.symbol in prices.columns and action.time_or(NEVER) < prices.close:
        return f"It took effect before the last close, {iso(prices.close)}. Send the books' positions instead."
    return None


def apply_split(state: EngineState, split: Split) -> None:
    if _is_applicable(state, split, check_split(state, split)):
        corporate_actions.split(state.portfolio, split, adjust_last=_last_price_is_older(state, split))
        _finish(state, split, f"{split.ratio:g} for 1")


def check_dividend(state: EngineState, dividend: Dividend) -> str | None:
    prices, symbol, amount = state.portfolio.prices, dividend.symbol, dividend.amount
    too_late = check_split(state, dividend)
    if not too_late and symbol in prices.columns and amount >= (close := prices.closes[prices.columns[symbol]]):
        return f'A dividend of {amount:g} is not below the price of "{symbol}", {close:g}. Check its unit.'
    return too_late


def apply_dividend(state: EngineState, dividend: Dividend) -> None:
    if _is_applicable(state, dividend, check_dividend(state, dividend)):
        corporate_actions.pay_dividend(state.portfolio, dividend, adjust_last=_last_price_is_older(state, dividend))
        _finish(state, dividend, f"{dividend.amount:g} a share")


def _is_applicable(state: EngineState, action: CorporateAction, refusal: str | None) -> bool:
    if refusal:
        state.changes.refuse(action, refusal)
    return not refusal and action.symbol in state.portfolio.prices.columns


def _last_price_is_older(state: EngineState, action: CorporateAction) -> bool:
    """Whether the symbol's last price needs adjusting for the action.

    A tick at or after the action's time already reflects it, unless that tick set the last close.
    """
    return not state.sequencer.quality.has_ticked_since(action.symbol, action.time_or(NEVER))


def _finish(state: EngineState, action: CorporateAction, size: str) -> None:
    state.sequencer.quality.mark_unsaved(action.symbol)
    if action.symbol in state.portfolio.risk_model.layout.factor_rows:
        state.changes.audit(state.now, action.tag, f"{action.symbol}: {size}", cause=action.id)
        cause = Cause("corporate-action", action.time_or(state.now), action.symbol, action.id)
        state.refresh(state.portfolio.rebuild(), cause)
