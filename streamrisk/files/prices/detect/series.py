"""Chooses the price columns of a table: one column for each symbol, or the best of each symbol's fields."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace

from streamrisk.files.cells.numbers import is_number
from streamrisk.files.cells.vocabulary import PRICE_COLUMNS, SETTLEMENT, column_named, plain
from streamrisk.files.prices.detect.header import PRICED, Field, Header
from streamrisk.files.prices.detect.headerless import holds_ohlc
from streamrisk.model.errors import InputError

# These names can be a field of one symbol in one table, and a symbol in another.
_EITHER = ("spot", "rate", "exchangerate", "level", "yield", "value", "spread", "index")
# Fields that can share a header with a symbol, as in AAPL.Volume, besides the close, the quote and the range.
_JOINED = {"price", "last", "lastprice", "pxlast", "mid", "volume", "pxvolume"}
_JOINED |= {"dividends", "stocksplits", "capitalgains", "return", "returns"}
_TUPLE = re.compile(r"\('([^']*)', '([^']*)'\)")
_MOST_INDICATORS = 20  # with this many unknown columns beside a close, the columns are taken for symbols


@dataclass(frozen=True)
class PriceSeries:
    """The price columns of one symbol, or of all those in a symbol column.

    Where `price` is missing, the mid is used.
    """

    symbol: str
    time: int | None
    price: int | None = None
    quote: tuple[int, int] | None = None  # bid and ask
    unadjusted: int | None = None  # the plain close, where `price` is the adjusted one
    settlement: int | None = None  # used where a contract did not trade, and so has no close

    @property
    def columns(self) -> list[int]:
        return [*([] if self.price is None else [self.price]), *(self.quote or ())]


def choose_series(
    header: Header, free: list[Field], times: list[int], wanted: str, *, long: bool
) -> tuple[PriceSeries, ...]:
    """Chooses among `free`, the columns that hold no time or symbol. `wanted` is the user's choice.

    Errors are raised without a location, which the caller adds.
    """
    numeric = [field for field in free if field.name and (not field.cells or field.mostly(is_number))]
    unknown = [field for field in numeric if not field.role]
    split = [] if long else [each for field in numeric if (each := _split(field))]
    if wanted:
        named = [field for field in (*split, *free) if plain(field.name) == plain(wanted)]
        fields = named or [header.fields[column_named(wanted, header.names, "price_column", "")]]
        return tuple(PriceSeries(field.symbol, _time_of(field, times), field.index) for field in fields)
    if len(split) == len(numeric) and (unknown or len({field.symbol for field in split}) > 1):
        series = _by_symbol(split, times)
    elif not long and not _are_fields(numeric) and _are_closes_with_a_change(header, numeric):
        series = [PriceSeries(numeric[0].symbol, _time_of(numeric[0], times), numeric[0].index)]
    elif long or _are_fields(numeric):
        series = _by_symbol(free, times)
        if not series and len(unknown) == 1:
            series = [PriceSeries(unknown[0].symbol, _time_of(unknown[0], times), unknown[0].index)]
    else:
        series = [
            PriceSeries(field.name, _time_of(field, times), field.index) for field in numeric if _is_symbol(field)
        ]
    if not series:
        raise InputError("No column is known to hold prices")
    return tuple(series)


def _are_fields(columns: list[Field]) -> bool:
    """Whether the columns are fields, and not symbols. LOW, BID and PX are tickers too."""
    known = [field for field in columns if field.role and plain(field.name) not in _EITHER]
    others = [field for field in columns if field not in known]
    roles = [field.role for field in known]
    worded = [field.role for field in known if not field.is_ticker]
    if {"adjusted", "close", "last"} & set(worded) or worded.count("range") > 1 or {"bid", "ask"} <= set(roles):
        return len(others) < _MOST_INDICATORS
    if roles.count("range") > 2 or set(roles) & set(PRICED):
        return not others or len(known) > len(others) + 1
    return len(others) == 1 and others[0].role in PRICED and len(worded) == len(known)


def _are_closes_with_a_change(header: Header, columns: list[Field]) -> bool:
    """Whether this is Investing.com's layout in any language: close, open, high, low, perhaps volume, and % change."""
    percentages = [field for field in columns if field.mostly(lambda cell: "%" in cell)]
    return len(columns) in (5, 6) and percentages == columns[-1:] and holds_ohlc(header, [*columns[1:4], columns[0]])


def _is_symbol(field: Field) -> bool:
    if re.fullmatch(r"Unnamed: \d+", field.name) or plain((_split(field) or field).name).endswith("volume"):
        return False
    counts_rows = field.cells[:2] in (["0", "1"], ["1", "2"])
    either = plain(field.name) in _EITHER and not counts_rows
    return field.role not in ("range", "other", "time") or field.is_ticker or either


def _split(field: Field) -> Field | None:
    """Splits a column name like AAPL.Close, Adj Close_AAPL or Close (AAPL) into a field and its symbol."""
    name = field.name[:100]
    if field.role and "(" not in name:
        return None
    cuts = (found.span() for found in re.finditer(r"[ ._|:/(-]+", name))
    pairs = [(name[:start], name[end:].rstrip(")")) for start, end in cuts]
    pairs = [(found[1], found[2])] if (found := _TUPLE.fullmatch(name)) else pairs
    for symbol, part in (*pairs, *((second, first) for first, second in reversed(pairs))):
        role = PRICE_COLUMNS.role(part)
        if (
            symbol
            and "(" not in part
            and (role in ("adjusted", "close", "bid", "ask", "range") or plain(part) in _JOINED)
        ):
            return replace(field, name=part, role=role, symbol=symbol)
    return None


def _by_symbol(fields: list[Field], times: list[int]) -> list[PriceSeries]:
    groups: defaultdict[tuple[str, int | None], list[Field]] = defaultdict(list)
    for field in fields:
        if field.role in PRICED:
            groups[field.symbol, _time_of(field, times)].append(field)
    if len(groups) > len({symbol for symbol, _ in groups}):
        raise InputError("Tables stand side by side, with no symbol over each")
    return [_best(symbol, time, group) for (symbol, time), group in groups.items()]


def _best(symbol: str, time: int | None, fields: list[Field]) -> PriceSeries:
    """The adjusted close, the close, the last price or the quote: the first of them that is not empty."""
    names = [field.name for field in fields]
    ranked = [fields[at] for role in PRICED for at in PRICE_COLUMNS.ranked(names, role)]
    filled = [field for field in ranked if any(is_number(cell) and cell.strip("0.,") for cell in field.cells)]
    first = (filled or ranked)[0]
    if sum(plain(name) == plain(first.name) for name in names) > 1:
        raise InputError(f'Several columns are named "{first.name}"')
    best = {field.role: field.index for field in reversed(filled or ranked)}
    if first.role in ("last", "bid") and {"bid", "ask"} <= best.keys():
        # Keep a trade column that is empty in the sample, since trades may start further down than the quotes.
        trades = (field.index for field in ranked if field.role == "last")
        return PriceSeries(symbol, time, best.get("last", next(trades, None)), (best["bid"], best["ask"]))
    unadjusted = best.get("close", best.get("last")) if first.role == "adjusted" else None
    settlements = (field.index for field in filled[1:] if plain(field.name) in SETTLEMENT and first.role == "close")
    return PriceSeries(symbol, time, first.index, None, unadjusted, next(settlements, None))


def _time_of(field: Field, times: list[int]) -> int | None:
    return max((time for time in times if time < field.index), default=times[0] if times else None)
