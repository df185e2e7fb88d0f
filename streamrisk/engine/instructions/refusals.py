"""Why an instruction cannot be carried out."""

from msgspec.structs import replace

from streamrisk.engine.limits.rules import books_of
from streamrisk.engine.limits.states import Limits
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.engine.validation import too_few, too_large
from streamrisk.model import events as e
from streamrisk.model.books import lineage
from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.model.times import iso, to_nanos


def refusal(message: e.Instruction, portfolio: PortfolioState, limits: Limits, now: int, *, alone: bool) -> str | None:
    """`alone` says that there is no other shard, which could know a book or an alert that this one does not."""
    books = portfolio.tree.index
    if isinstance(message, e.Trade | e.PositionSnapshot):
        symbols = [message.symbol] if isinstance(message, e.Trade) else message.positions
        new = set(portfolio.context.reference.needs(symbols)).difference(portfolio.risk_model.layout.factor_rows)
        tracked = len(portfolio.prices.columns) + len(new.difference(portfolio.prices.columns))
        count = len(books) + sum(node not in books for node in lineage(message.book))
        return too_large(count, len(portfolio.risk_model.layout.factors) + len(new), portfolio.context.risk, tracked)
    if isinstance(message, e.Split | e.Dividend):
        return action_refusal(message, portfolio)
    if isinstance(message, e.SetLimit):
        return _of_limit(message, portfolio, alone)
    if isinstance(message, e.Acknowledge):
        known = limits.raised_by(message.alert) or not alone
        return None if known else f'No limit is in the warning or breach that alert "{message.alert}" began.'
    if isinstance(message, e.RemoveLimit | e.RaiseLimit) and message.rule not in limits.rules:
        return f'There is no limit "{message.rule}".{did_you_mean(message.rule, limits.rules)}'
    if isinstance(message, e.RaiseLimit):
        if message.book not in books_of(limits.rules[message.rule], books):
            return f'The limit "{message.rule}" does not apply to "{message.book}". Name one of its books.'
        if message.until and to_nanos(message.until) <= now:
            return f"until is not after the monitor's clock, {iso(now)}. Give a later time, or a duration."
    if isinstance(message, e.CommentOutcome):
        if message.book not in books:
            return f'There is no book "{message.book}".{did_you_mean(message.book, books)}'
        if not any(bar.date == message.date for bar in portfolio.record.bars):
            return f'There is no outcome dated "{message.date}". Copy the date from the outcome.'
    return None


def action_refusal(action: e.Split | e.Dividend, portfolio: PortfolioState) -> str | None:
    prices = portfolio.prices
    if action.symbol not in prices.columns:
        return None
    if action.timestamp and to_nanos(action.timestamp) < prices.close:
        return f"It took effect before the last close, {iso(prices.close)}. Send the books' positions instead."
    close = prices.closes[prices.columns[action.symbol]]
    if isinstance(action, e.Dividend) and action.amount >= close:
        return (
            f'A dividend of {action.amount:g} is not below the price of "{action.symbol}", {close:g}. Check its unit.'
        )
    return None


def _of_limit(message: e.SetLimit, portfolio: PortfolioState, alone: bool) -> str | None:
    limit, books = message.limit, portfolio.tree.index
    if alone and not books_of(limit, books):
        return f'"{limit.book}" matches no book.{did_you_mean(limit.book, books)}'
    try:
        risk = replace(portfolio.context.settings, risk=portfolio.context.risk, limits=(limit,)).reported()
    except InputError as error:
        return error.message
    fault = too_few(risk)
    return fault[1] if fault else too_large(len(books), len(portfolio.risk_model.layout.factors), risk)
