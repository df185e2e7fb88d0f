"""With the cash ledger on, a book's change of value is its P&L, and a fair trade changes neither."""

from collections import Counter
from datetime import date

import numpy as np
import pytest
from msgspec import structs

from streamrisk.model import events as e
from streamrisk.model.instruments import Instrument
from streamrisk.model.records import DataAlert, DeadLetter, Outcome
from streamrisk.model.results import ProposedTrade
from streamrisk.model.times import DAY, HOUR, to_datetime
from tests.engine.desks import BOND, INSTRUMENTS, LEVELS, OPTION, OWN_PRICES, RATES
from tests.engine.worlds import Run, at, make_setup, walk

DELIVERED = {"settlement": "physical", "volatility": 0.3, **OPTION}
FORWARD = {"type": "fx-forward", "multiplier": 100, "rate": 0.03}
# 9 and 10 March are a weekend.
MORE = (
    Instrument(symbol="SAP-C", underlying="SAP", right="call", strike=60, expiry=date(2024, 3, 9), **DELIVERED),
    Instrument(symbol="OIL-P", underlying="OIL", right="put", strike=90, expiry=date(2024, 3, 7), **DELIVERED),
    Instrument(symbol="GILT", expiry=date(2030, 3, 10), yield_symbol="Y9", currency="GBP", **BOND),
    Instrument(symbol="DUE", expiry=date(2024, 3, 7), yield_symbol="Y2", currency="EUR", **BOND),
    Instrument(symbol="F1", underlying="EURGBP", strike=0.8, expiry=date(2024, 3, 8), settlement="physical", **FORWARD),
    Instrument(symbol="F2", underlying="USDJPY", strike=140, expiry=date(2024, 3, 9), **FORWARD),
)
SYMBOLS = ("A", "B", *(row.symbol for row in (*INSTRUMENTS, *MORE)))
ENDS = {row.symbol: row.expiry for row in (*INSTRUMENTS, *MORE) if row.expiry}
BOOKS = ("x", "y")


def books(run):
    return {row.book: row for row in run.monitor.view().books()}


def happenings(random, prices):
    """Yields each event of eight trading days, with whether it is a trade at the fair price."""
    for time in (at("4 09:00") + day * DAY + hour * HOUR for day in (0, 1, 2, 3, 4, 7, 8, 9) for hour in range(7)):
        for symbol in random.permutation(list(prices)).tolist():
            prices[symbol] *= np.exp(random.normal(0, 0.004))
            time += 1000
            yield e.Ticks.of([(time, symbol, prices[symbol]), (time + 1, symbol, prices[symbol])]), False
        stamp = {"id": str(time), "timestamp": to_datetime(time + 1000)}
        draw, symbol = random.random(), str(random.choice(["A", "SAP"]))
        if draw < 0.08:
            prices[symbol] /= 2
            yield e.Split(symbol=symbol, ratio=2, id=str(time)), False
        elif draw < 0.2:
            prices[symbol] -= 0.1
            yield e.Dividend(symbol=symbol, amount=0.1, id=str(time)), False
        elif draw < 0.3:
            symbol = str(random.choice(list(OWN_PRICES)))
            yield e.Ticks.of([(time + 2, symbol, OWN_PRICES[symbol] * random.uniform(0.99, 1.01))]), False
        for number, symbol in enumerate(random.choice(SYMBOLS, 2).tolist()):
            if ENDS.get(symbol, date.max) >= stamp["timestamp"].date():
                price = float(prices.get(symbol, 3) * random.uniform(0.9, 1.1)) if random.random() < 0.5 else None
                terms = {"book": str(random.choice(BOOKS)), "symbol": symbol, "quantity": int(random.integers(-20, 20))}
                trade = e.Trade(id=f"{time}-{number}", price=None if symbol == "JPY" else price, **terms)
                yield trade, trade.price is None
                if random.random() < 0.2:
                    yield structs.replace(trade, id=f"{trade.id}a", replaces=trade.id, quantity=3), False


@pytest.mark.parametrize("seed", range(4))
def test_the_change_of_value_is_the_pnl_whatever_happens(seed):
    random, prices = np.random.default_rng(seed), {symbol: float(level) for symbol, level in (LEVELS | RATES).items()}
    history = {symbol: walk(random, 41, 0.01, last) for symbol, last in prices.items()}
    positions = [
        (book, symbol, random.integers(1, 40) * random.choice([-1, 1])) for book in BOOKS for symbol in SYMBOLS
    ]
    run = Run(make_setup(history, positions, (*INSTRUMENTS, *MORE), cash_ledger=True))
    start = books(run)
    for event, is_fair in happenings(random, prices):
        before = books(run)
        if is_fair:
            proposed = (
                run.monitor.view()
                .whatif([ProposedTrade(book=event.book, symbol=event.symbol, quantity=event.quantity)])
                .risk[0]
            )
        after = books(run.apply(event).restart() if random.random() < 0.01 else run.apply(event))
        closed = Counter()
        for outcome in run.of(Outcome):
            closed[outcome.book] += outcome.actual_pnl
        for book in BOOKS:
            assert after[book].value - start[book].value == pytest.approx(closed[book] - after[book].loss, abs=1e-6), (
                event
            )
        if is_fair:
            old, new, row = before[event.book], after[event.book], run.row(event.book)
            assert (new.value, new.loss) == pytest.approx((old.value, old.loss), abs=1e-6), event
            assert (proposed.value, proposed.var) == pytest.approx((row.value, row.var), abs=1e-6), event
    assert (len(run.of(Outcome, book="x")), len(run.of(DataAlert, problem="expired"))) == (7, 8)
    assert run.of(DeadLetter) == []
