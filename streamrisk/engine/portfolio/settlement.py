"""Pays coupons and ends contracts as their time comes."""

import math

from streamrisk.engine.context import EngineContext
from streamrisk.engine.ledger.actions import Actions
from streamrisk.engine.ledger.cash import CashRules
from streamrisk.engine.ledger.entries import ACTION_RANK, FIRST_KEY, ActionEntry, EntryStamp, Lot
from streamrisk.engine.ledger.lots import Moment, follow
from streamrisk.engine.marketdata.prices import MarketPrices
from streamrisk.engine.portfolio.payments import Payment, expiry_entry
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.model.times import MIN_TIME
from streamrisk.risk.instruments.kind import end_of, size_of
from streamrisk.risk.portfolio.tree import Holdings, symbols_of


def settle_until(portfolio: PortfolioState, time: int) -> bool:
    """Moves to this time, and makes the payments up to it at the last prices. Returns whether there were any."""
    if portfolio.prices.now == MIN_TIME:  # without a history, nothing was held before the first close
        portfolio.prices.contracts.bar.now = time
    schedule, payments = portfolio.payment_schedule(), []
    while schedule.next_time <= time:
        payments.append(schedule.pop())
    portfolio.prices.contracts.bar.now = max(time, portfolio.prices.now)
    _pay(portfolio, payments)
    return bool(payments)


def settle_first_close(portfolio: PortfolioState) -> bool:
    """The positions file of a contract's last day may still have it. Returns whether it had."""
    close = portfolio.prices.close
    due = _ending_at(portfolio.context, portfolio.positions.holdings(), close)
    _pay(portfolio, [Payment(close, symbol, 0.0) for symbol in due])
    return bool(due)


def after_last_close(context: EngineContext, holdings: Holdings, prices: MarketPrices) -> Holdings:
    """What `settle_first_close` does, for a calculation that has no ledger."""
    stamp, market = EntryStamp(prices.close, ACTION_RANK, prices.close, 0), prices.market()
    due = _ending_at(context, holdings, prices.close)
    actions = Actions(expiry_entry(context, symbol, market, stamp) for symbol in due)
    cash = CashRules(lambda: context.reference, prices.settlement_price) if context.settings.cash_ledger else None
    return {
        book: dict.fromkeys(held, 0.0)
        | follow((Lot(*each, FIRST_KEY) for each in held.items()), actions, cash, Moment()).held
        if held.keys() & due
        else held
        for book, held in holdings.items()
    }


def _ending_at(context: EngineContext, holdings: Holdings, close: int) -> list[str]:
    held, reference = set(symbols_of(holdings)), context.reference
    return [s for s in reference.expiring if s in held and end_of(reference[s], context.calendar) == close]


def _pay(portfolio: PortfolioState, payments: list[Payment]) -> None:
    if not payments:
        return
    context, ledger, bar = portfolio.context, portfolio.ledger, portfolio.prices.contracts.bar
    market, books = portfolio.prices.market(), portfolio.positions.books.values()
    held = {symbol for book in books for symbol, quantity in book.held.items() if quantity}
    for time, symbol, coupon in payments:
        if coupon:
            rate = context.fx_rate(symbol, market)
            rate = 0.0 if math.isnan(rate) else rate
            ledger.add(ActionEntry(ledger.stamp(time, ACTION_RANK, time), symbol, coupon=coupon, rate=rate))
            paid = bar.coupons.get(symbol, 0.0) + coupon * size_of(context.reference[symbol]) * rate
            bar.coupons = bar.coupons | {symbol: paid}
        else:
            ledger.add(entry := expiry_entry(context, symbol, market, ledger.stamp(time + 1, ACTION_RANK, time)))
            if symbol in held:
                portfolio.changes.data_alert("expired", "warning", symbol, time, _in_words(entry))
    portfolio.recompute(ledger.books_with(payment.symbol for payment in payments))


def _in_words(entry: ActionEntry) -> str:
    if entry.mark is None:
        return f'"{entry.symbol}" has expired without a price, so its positions have ended with no settlement.'
    if entry.delivery is None:
        return f'"{entry.symbol}" has expired, and its positions have ended at {entry.mark.price:.10g}.'
    verb, quantity = "bought" if entry.delivery.quantity > 0 else "sold", abs(entry.delivery.quantity)
    return f'"{entry.symbol}" has expired, and each one held has {verb} {quantity:,.10g} {entry.delivery.symbol}.'
