"""Reconciles a row with its own market value: quantity × price × multiplier × exchange rate must come to it."""

import math
import re
from collections.abc import Iterator

from streamrisk.files.cells.numbers import is_number, parse_number
from streamrisk.files.cells.vocabulary import plain
from streamrisk.files.holdings.holding import FileHolding, has_face_quantity
from streamrisk.model.instruments import major_unit
from streamrisk.model.symbols import looks_like_contract

# The leading digits of the sizes that exchanges give their contracts, such as 62,500 pounds and 42,000 gallons.
_SIZES = (1, 1.12, 1.25, 1.5, 2, 2.5, 3, 3.75, 4, 4.2, 5, 6.25, 10)
# A broker may show the last trade and value at the bid or the mid. A bond's value may include accrued interest.
_STALE_PRICE, _ACCRUED_POINTS = 0.03, 10
_LISTED_OPTION = 100.0
# A share whose value is this many times too large is less likely to be a contract than a slip or another currency.
_LEAST_UNNAMED_SIZE = 20
_CURE = "Check the row, or give its multiplier and currency in the instruments file."


def contract_size(ratio: float, tolerance: float) -> float | None:
    """The usual size of a contract that is nearest to this ratio, if it is near enough."""
    if not 1e-4 <= ratio <= 1e9:
        return None
    power = 10 ** math.floor(math.log10(ratio))
    size = min((float(f"{digits * power:.6g}") for digits in _SIZES), key=lambda size: abs(ratio / size - 1))
    return size if abs(ratio / size - 1) <= tolerance else None


def match_value(holding: FileHolding, base: str) -> str:
    """Finds the multiplier and the exchange rate. Returns what is wrong if the row does not reconcile."""
    fault = "" if holding.kind == "cash" else _match(holding, base)
    if holding.multiplier is None and holding.option and _is_us_listed(holding):
        holding.multiplier = _LISTED_OPTION
    elif holding.multiplier is None and holding.kind == "bond" and _is_held_by_face(holding):
        holding.multiplier = 0.01
    if not holding.kind and (holding.multiplier or 1) > 1 and looks_like_contract(holding.symbol):
        holding.kind = "future" if re.search(r"[FGHJKMNQUVXZ]\d+$|=F$", holding.symbol) else ""
    elif holding.kind == "future" and holding.multiplier == 1 and not holding.row.text("multiplier"):
        # A fund that holds futures may be listed under that class.
        holding.kind = "future" if looks_like_contract(holding.symbol) else "share"
    quantity, price, value = holding.quantity, holding.price, holding.value
    if price is None and quantity and value and holding.kind in ("", "share"):
        # Without a price of its own, the row is reconciled with the history's.
        holding.price = abs(value / quantity / (holding.multiplier or 1.0))
    if not (holding.option and quantity and value and holding.multiplier and holding.rate == 1):
        return fault
    # The broker's value stands. An option's last trade is often far from the quote that it was valued at.
    holding.price = mark = abs(value / quantity / holding.multiplier)
    if not fault.endswith(_CURE) or price is None:
        return fault
    is_near = abs(mark - price) <= max(0.1, 0.1 * price)
    return (
        ""
        if is_near
        else f"{holding.symbol} is taken at {mark:.6g}, as its value says, and not at its price of {price:g}."
    )


def own_value(holding: FileHolding) -> float | None:
    """The row's value at the file's price, as it has been read."""
    if holding.quantity is None or holding.price is None:
        return holding.value
    amount = holding.quantity * holding.price * (holding.multiplier or 1.0) * holding.rate
    # A future is worth nothing, but some brokers give its notional as its value.
    return 0.0 if holding.kind == "future" and abs(holding.value or 0.0) < abs(amount) / 2 else amount


def _match(holding: FileHolding, base: str) -> str:
    row, quantity, price = holding.row, holding.quantity, holding.price
    values = [value for value in _values(holding) if value]
    if not (quantity and price and values):
        return ""
    rounding = sum(_half_digit(row.text(key)) / abs(x) for key, x in (("quantity", quantity), ("price", price)))
    for value in values:
        ratio, tolerance = abs(value / quantity / price), rounding + _half_digit(row.text("value")) / abs(value)
        # Under a rate near 1, several readings may fit. The nearest is the one that the file's maker used.
        fits = [
            (abs(ratio / rate / size - 1), abs(rate - 1), rate, size)
            for rate in _rates(holding)
            if (size := _multiplier(holding, ratio / rate, min(tolerance, 0.3), base))
        ]
        if fits:
            *_, holding.rate, holding.multiplier = min(fits)
            return _settle(holding, value)
    if holding.kind == "future":
        return ""  # its value may be its gain
    size = holding.multiplier or (_LISTED_OPTION if holding.option else 0.01 if holding.kind == "bond" else 1.0)
    if _may_be_converted(holding, base) and not row.figure("fx_rate"):
        holding.multiplier, holding.is_rate_implied = size, True
        holding.rate = abs(values[0] / quantity / price / size)
        return ""
    # An unknown size is asked for, unless the value leaves no doubt about its order.
    if (holding.kind == "bond" or not holding.symbol.isalpha()) and 0.005 < abs(values[0] / quantity / price) < 0.02:
        size = holding.multiplier = holding.multiplier or (size if holding.option else 0.01)
    product = f"{quantity:,.10g} × {price:,.10g}" + (f" × {size:g}" if size != 1 else "")
    return f"{holding.symbol} is {product}, which is not the file's value of {values[0]:,.2f}. {_CURE}"


def _settle(holding: FileHolding, value: float) -> str:
    assert holding.quantity is not None and holding.price is not None
    rate = holding.row.figure("fx_rate")
    if rate and holding.rate == 1 and holding.value_currency not in ("", holding.currency):
        # The price is in the fund's currency. Its rates are units of the market's currency for one of the fund's.
        holding.price, holding.rate = holding.price * rate, 1 / rate
    is_signed = holding.row.text("side") or holding.kind == "future"
    if value < 0 < holding.quantity and holding.price > 0 and not is_signed:
        holding.quantity = -holding.quantity
        return f"{holding.symbol} has a positive quantity but a negative value, and is taken as short."
    is_in_hundredths = holding.multiplier == 0.01 and holding.kind != "bond"
    if not holding.currency and (currency := holding.value_currency) and holding.rate == 1:
        # The price is in the value's currency, or in its pence.
        holding.currency = "GBp" if is_in_hundredths and currency == "GBP" and holding.symbol.isalpha() else currency
        holding.currency_is_guessed = True
    if is_in_hundredths and major_unit(holding.currency)[1] != 1:
        holding.multiplier, holding.rate = 1.0, holding.rate / 100
    if not holding.kind and (holding.multiplier or 1) > 1 and _is_plain(holding):
        return f"the value of {holding.symbol} makes its multiplier {holding.multiplier:g}. Check that."
    return ""


def _values(holding: FileHolding) -> Iterator[float | None]:
    """A fund gives a future a market value of 0, and its notional in another column."""
    yield holding.value
    table, cells = holding.row.table, holding.row.cells
    for name, cell in zip(table.headers, cells, strict=False) if holding.kind == "future" else ():
        if plain(name).startswith("notional") and is_number(cell):
            yield parse_number(cell, table.decimal)


def _rates(holding: FileHolding) -> list[float]:
    rate = abs(holding.row.figure("fx_rate") or 1.0)
    return [1.0, rate, 1 / rate]


def _multiplier(holding: FileHolding, ratio: float, tolerance: float, base: str) -> float | None:
    """The multiplier that explains the value's ratio to quantity × price. `tolerance` covers the file's rounding."""
    stated, kind, price = holding.multiplier, holding.kind, abs(holding.price or 0.0)
    exact = contract_size(ratio, min(tolerance, 0.01) + 1e-4)
    if kind == "future":
        return None if stated else exact
    is_listed = bool(holding.option) and _is_us_listed(holding)
    # A bond is quoted in per cent of its face, whatever its multiplier says, and may be counted in thousands.
    usual = [stated] if stated else [_LISTED_OPTION] if is_listed else [1.0]
    usual += [] if holding.option else [usual[0] / 100, *[10.0] * (kind == "bond")]
    for size in usual:
        accrued = _ACCRUED_POINTS / max(price, 20.0) if kind == "bond" or (not kind and size == 0.01) else 0.0
        if -tolerance - _STALE_PRICE <= ratio / size - 1 <= tolerance + max(_STALE_PRICE, accrued):
            return size
    if stated or not exact or kind == "share":
        return None
    if kind == "option":
        # A last trade at 0.10 and a bid of 0.01 make no multiplier of 10.
        return exact if not is_listed or (price >= 1 and exact in (10, 1000)) else None
    is_likely = exact >= _LEAST_UNNAMED_SIZE or not _is_plain(holding)
    return exact if is_likely and not _may_be_converted(holding, base) else None


def _is_held_by_face(bond: FileHolding) -> bool:
    is_near_par = bond.price is None and bool(bond.quantity) and 0.2 < (bond.value or 0.0) / (bond.quantity or 1.0) < 2
    return has_face_quantity(bond) or is_near_par


def _is_plain(holding: FileHolding) -> bool:
    """Whether nothing but its value says that it is a contract."""
    return not looks_like_contract(holding.symbol) and not holding.row.text("multiplier")


def _is_us_listed(holding: FileHolding) -> bool:
    return holding.currency in ("", "USD", "CAD") and not holding.is_on_a_future


def _may_be_converted(holding: FileHolding, base: str) -> bool:
    is_foreign = holding.currency not in ("", base) and not holding.currency_is_guessed
    return is_foreign or holding.value_currency not in ("", holding.currency or base)


def _half_digit(cell: str) -> float:
    """How far a number may be from what is written. Whole numbers are taken to be exact."""
    found = re.search(r"[.,](\d+)\D*$", cell)
    return 0.5 * 10.0 ** -len(found[1]) if found else 0.0
