"""Describes how files are read, for `streamrisk inspect`."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np

from streamrisk.files.cells.dates import to_date
from streamrisk.files.formats.detect import open_grids
from streamrisk.files.grids.grid import Grid
from streamrisk.files.grids.skips import Tally
from streamrisk.files.holdings.brokers.layouts import layout_of
from streamrisk.files.holdings.instruments import instruments_in
from streamrisk.files.holdings.positions import holdings_in
from streamrisk.files.holdings.positions_file import PositionsFile
from streamrisk.files.holdings.trades import trades_in
from streamrisk.files.kinds import table_kind
from streamrisk.files.notes import Note, folded
from streamrisk.files.prices.bars import Bars, Extent, read_bars
from streamrisk.files.prices.batch import Quotes
from streamrisk.files.prices.checks import check_history
from streamrisk.files.prices.detect.plan import Plan
from streamrisk.files.prices.detect.series import PriceSeries
from streamrisk.files.prices.history import merge_bars, readers_of
from streamrisk.files.table import Table
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError
from streamrisk.model.file_options import FileOptions
from streamrisk.model.instruments import Instrument
from streamrisk.model.times import to_datetime

JsonObject = dict[str, Any]

_STYLES = {"ymd": "year first", "dmy": "day first", "mdy": "month first", "epoch": "epoch", "serial": "Excel serial"}


def inspect_files(
    paths: Sequence[str], options: FileOptions, calendar: Calendar, kind: str | None = None, base: str = "USD"
) -> JsonObject:
    """The JSON of `streamrisk inspect`. Without a `kind`, the first file's header decides it."""
    tables: list[tuple[Bars, Extent]] = []
    notes: list[Note] = []
    for grids in open_grids(paths, options):
        found = kind or ("prices" if tables or options.price_column else table_kind(grids[0], options))
        if found == "positions":
            return _positions(holdings_in(grids, options, base))
        if found == "trades":
            return _trades(grids, options, calendar, base)
        if found == "instruments":
            return _instruments(grids, options)
        for reader in readers_of(grids, options, calendar, notes):
            extent = Extent()
            tables.append((read_bars(reader, calendar, extent), extent))
    if not tables:
        raise InputError(notes[0].message)
    prices = merge_bars([bars for bars, _ in tables], calendar)
    notes += [*prices.notes, *check_history(prices.history, calendar)]
    return {
        "kind": "prices",
        "symbols": _symbols(tables, options),
        "bars": len(prices.history),
        "files": [_price_table(bars, extent) for bars, extent in tables],
        "warnings": folded(notes),
    }


def _symbols(tables: list[tuple[Bars, Extent]], options: FileOptions) -> JsonObject:
    counts: dict[str, int] = {}
    ends: dict[str, list[tuple[int, JsonObject]]] = {}
    for bars, extent in tables:
        for symbol, code in bars.reader.symbols.items():
            if extent.ends is not None and code < len(extent.counts) and extent.counts[code]:
                counts[symbol] = counts.get(symbol, 0) + int(extent.counts[code])
                rows = np.flatnonzero(extent.ends.codes == code).tolist()
                ends.setdefault(symbol, []).extend(_quote(extent.ends, row, options) for row in rows)
    ordered = {symbol: sorted(quotes, key=lambda quote: quote[0]) for symbol, quotes in ends.items()}
    return {
        symbol: {"count": counts[symbol], "first": each[0][1], "last": each[-1][1]} for symbol, each in ordered.items()
    }


def _quote(quotes: Quotes, row: int, options: FileOptions) -> tuple[int, JsonObject]:
    """A quote's time and its JSON. The time is shown as in the file: a date, a time with no offset, or else in UTC."""
    instant = int(quotes.instants[row])
    if quotes.dated[row]:
        stamp = to_date(instant).isoformat()
    elif quotes.zoned[row] or options.timezone:
        stamp = to_datetime(instant).isoformat()
    else:
        stamp = to_datetime(quotes.walls[row]).replace(tzinfo=None).isoformat()
    return instant, {"timestamp": stamp, "price": float(quotes.prices[row])}


def _price_table(bars: Bars, extent: Extent) -> JsonObject:
    reader, plan = bars.reader, bars.reader.plan
    local = not (bars.quotes.dated | bars.quotes.zoned).all()
    return {
        "file": reader.grid.name,
        "format": reader.grid.form,
        "columns": dict(_price_columns(plan, reader.is_unnamed)),
        "dates": None if plan.day else _STYLES[reader.style],
        "timezone": reader.zone.key if local else None,
        "decimal": reader.decimal,
        "rows_used": extent.rows,
        **_skipped(bars.tally),
    }


def _price_columns(plan: Plan, unnamed: bool) -> Iterator[tuple[str, str]]:
    def name(index: int) -> str:
        given = plan.header.names[index]
        return given if given and not plan.guessed else f"column {index + 1}"

    def source(series: PriceSeries) -> str:
        mid = [f"the mid of {name(series.quote[0])} and {name(series.quote[1])}"] if series.quote else []
        settled = [] if series.settlement is None else [name(series.settlement)]
        return ", or else ".join([*([] if series.price is None else [name(series.price)]), *mid, *settled])

    time = plan.series[0].time
    yield "date", "the file's name" if time is None else ", ".join(map(name, plan.date_parts or [time]))
    if plan.clock is not None:
        yield "time", name(plan.clock)
    if plan.symbol is None:
        yield "symbol", "the file's name" if unnamed else "the header"
    else:
        yield "symbol", ", ".join(map(name, (plan.symbol, *plan.terms)))
    if plan.label is not None:
        yield "label", name(plan.label)
    sources = list(dict.fromkeys(map(source, plan.series)))
    yield "price", ", ".join(sources[:10]) + (f" and {len(sources) - 10:,} more" if len(sources) > 10 else "")


def _skipped(tally: Tally) -> JsonObject:
    examples = [{"line": skip.line, "reason": skip.reason, "text": skip.row} for skip in sorted(tally.examples)]
    return {"rows_skipped": dict(tally.counts), "skipped": examples}


def _small_table(table: Table, used: int, tally: Tally) -> JsonObject:
    columns = {key: table.header(key) for key in table.columns}
    return {"file": table.name, "format": table.grid.form, "columns": columns, "rows_used": used, **_skipped(tally)}


def _positions(holdings: PositionsFile) -> JsonObject:
    spellings = holdings.capitals()
    rows = []
    for position in holdings.positions:
        symbol = spellings.get(position.symbol, position.symbol)
        row = {"book": position.book, "symbol": symbol, "quantity": position.quantity}
        sizes = {key: size for key in ("value", "weight") if (size := getattr(position, key)) is not None}
        rows.append(row | sizes | _terms(holdings.instruments.get(position.symbol)))
    cure = "Give its multiplier in the instruments file."
    unsized = [
        Note(f"{holdings.table.name}: the size of the {kind} {symbol} is not in this file. {cure}", symbol, "unsized")
        for symbol, kind in holdings.unsized.items()
    ]
    return {
        "kind": "positions",
        "positions": rows,
        "totals": [total._asdict() for total in holdings.totals],
        "files": [_small_table(holdings.table, holdings.rows_used, holdings.tally)],
        "warnings": folded([*holdings.losses, *holdings.remarks, *unsized]),
    }


def _terms(instrument: Instrument | None) -> JsonObject:
    """What the positions file says of an instrument, where that differs from a plain share."""
    if instrument is None:
        return {}
    terms, plain = (msgspec.to_builtins(each) for each in (instrument, Instrument(symbol=instrument.symbol)))
    return {key: value for key, value in terms.items() if value != plain[key] and key != "place"}


def _trades(grids: list[Grid], options: FileOptions, calendar: Calendar, base: str) -> JsonObject:
    """The positions that the trades net to are given too, where that is possible."""
    found = trades_in(grids, options, calendar, base)
    keys = ("timestamp", "book", "symbol", "quantity", "price", "id")
    rows = [{key: row.get(key) for key in keys} for row in msgspec.to_builtins(found.trades)]
    use = (
        "this is a list of transactions, and not of holdings or prices. `load` and `replay --events` take it as trades."
    )
    account: JsonObject = {"kind": "trades", "trades": rows}
    with suppress(InputError):
        if not layout_of(grids[0]):
            account["positions"] = _positions(holdings_in(grids, options, base))["positions"]
            use += " As --positions, its purchases and sales are netted."
    warnings = folded([Note(f"{found.table.name}: {use}"), *found.notes])
    return account | {"files": [_small_table(found.table, len(rows), found.tally)], "warnings": warnings}


def _instruments(grids: list[Grid], options: FileOptions) -> JsonObject:
    table, instruments = instruments_in(grids, options)
    rows = [{key: value for key, value in row.items() if key != "place"} for row in msgspec.to_builtins(instruments)]
    return {
        "kind": "instruments",
        "instruments": rows,
        "files": [_small_table(table, len(rows), Tally())],
        "warnings": [],
    }
