"""Reads a treasury's cash flows."""

import math
from dataclasses import dataclass
from datetime import date

from msgspec.structs import replace

from streamrisk.files.formats.detect import Tabular
from streamrisk.files.table import TableRow, read_table
from streamrisk.model.errors import InputError, require
from streamrisk.model.file_options import FileOptions
from streamrisk.model.flows import Flow, Period

_COLUMNS = {
    "years": ("years", "time", "t", "tenor"),
    "date": ("date", "value date", "payment date", "due date", "due", "maturity"),
    "symbol": ("symbol", "ticker", "commodity", "underlying", "pair"),
    "quantity": ("quantity", "qty", "volume", "units"),
    "forward": ("forward", "forward price", "forward rate", "fwd", "price"),
    "volatility": ("volatility", "vol", "sigma"),
    "hedged": ("hedged", "hedged quantity", "hedge quantity"),
    "hedge_ratio": ("hedge ratio", "hedged share"),
    "hedge_price": ("hedge price", "hedge rate", "contract price"),
    "amount": ("amount", "fixed", "fixed amount"),
    "period": ("period",),
}
_LABELS = ("name", "description", "comment", "note", "notes", "label", "id")
_A_YEAR: dict[str, int] = {"month": 12, "quarter": 4, "year": 1}
# 0.17 years is meant to be the end of the second month, not the start of the third.
_ROUNDED_YEARS = 2 / 365


@dataclass(frozen=True)
class Flows:
    flows: list[Flow]
    dated: bool  # whether any row gives a date, so that its time depends on the valuation date
    warnings: list[str]


def read_flows(source: Tabular, options: FileOptions, today: date, period: Period) -> Flows:
    """Dates are converted to years from `today` by Actual/365. A row's own `period` cell overrides the argument."""
    table = read_table(source, options, _COLUMNS, [("years", "date"), ("quantity", "amount")], name="flows")
    table.refuse_misspelt(_COLUMNS)
    unused = (header for header in table.unknown if header.casefold() not in _LABELS)
    warnings = [f'{table.name}: the column "{header}" is not used.' for header in unused]
    flows = []
    for row in table.rows:
        try:
            flows.append(_flow(row, today, period))
        except InputError as error:
            raise InputError(error.message, error.place or row.place, key=error.key) from None
    if not flows:
        raise InputError("There are no flows under the header. Add a row for each.", table.name)
    # As elsewhere, a symbol is the same in any letter case.
    spellings = {flow.symbol.upper(): flow.symbol for flow in sorted(flows, key=lambda flow: flow.symbol.isupper())}
    flows = [replace(flow, symbol=spellings[flow.symbol.upper()]) for flow in flows]
    return Flows(flows, any(row.date("date") for row in table.rows), warnings)


def _flow(row: TableRow, today: date, period: Period) -> Flow:
    day, years = row.date("date"), row.number("years")
    require((day is None) != (years is None), "years", "or date must be given, and not both.")
    if day is not None:
        require(day >= today, "date", f"{day} is before the valuation date, {today}. Remove the row or set --as-of.")
        years = (day - today).days / 365
    assert years is not None
    symbol, quantity, forward = row.text("symbol"), row.number("quantity"), row.number("forward")
    amount, hedge_ratio, hedge_price = row.number("amount"), _hedge_ratio(row, quantity), row.number("hedge_price")
    require(quantity is not None or amount is not None, "quantity", "is missing. Give it, or a fixed amount.")
    if quantity is not None:
        require(bool(symbol), "symbol", "is missing. Name it, or give a fixed sum in the column amount.")
        require(forward is not None, "forward", "is missing. Give the price that is expected for that date.")
    require(hedge_price is None or hedge_ratio is not None, "hedge_price", "needs hedged or hedge_ratio beside it.")
    return Flow(
        period=row.text("period") or _period(day, years, period),
        years=years,
        symbol=symbol if quantity else "",
        quantity=quantity or 0.0,
        forward=forward or 0.0,
        volatility=row.number("volatility"),
        hedge_ratio=hedge_ratio or 0.0,
        hedge_price=hedge_price,
        amount=amount or 0.0,
        place=row.place,
    )


def _hedge_ratio(row: TableRow, quantity: float | None) -> float | None:
    hedged, ratio = row.number("hedged"), row.number("hedge_ratio")
    require(hedged is None or ratio is None, "hedged", "and hedge_ratio: give only one.")
    require(bool(quantity) or not (hedged or ratio), "quantity", "is missing, so there is nothing to hedge.")
    if hedged is None or "%" in row.text("hedged") + row.table.header("hedged"):
        return ratio if hedged is None else hedged
    # Against a million barrels, 0.8 is far more likely to be a hedge ratio than a fraction of one barrel.
    doubtful = 0 < abs(hedged) <= 1 and abs(quantity or 0) > 100
    require(not doubtful, "hedged", f"is a quantity, and {hedged:g} looks like a share. Name the column hedge_ratio.")
    return abs(hedged / quantity) if quantity else 0.0


def _period(day: date | None, years: float, period: Period) -> str:
    if day is not None:
        quarter = f"{day.year}-Q{(day.month + 2) // 3}"
        return {"month": f"{day:%Y-%m}", "quarter": quarter, "year": str(day.year)}.get(period, day.isoformat())
    if period == "date":
        return f"{years:.10g}"
    return f"{period[0].upper()}{max(1, math.ceil((years - _ROUNDED_YEARS) * _A_YEAR[period]))}"
