"""The table of price layouts whose columns or units cannot be told from their content alone."""

import re
from collections.abc import Callable
from typing import NamedTuple

from streamrisk.files.cells.numbers import is_number
from streamrisk.files.cells.vocabulary import plain
from streamrisk.files.grids.grid import Grid
from streamrisk.files.prices.detect.header import Header
from streamrisk.files.prices.detect.order_book import is_lobster
from streamrisk.model.errors import InputError


class VendorLayout(NamedTuple):
    matches: Callable[[str, Header], bool]  # given the file's name without its extension
    names: tuple[str, ...] = ()  # those of the first columns
    scale: float = 1.0  # for prices that are whole numbers
    zone: str = ""  # for the same files: Lean's shares are in New York time, and its currencies and coins in UTC
    omits_unchanged_side: bool = False  # whether a bid or an ask that is empty or zero is the one before


def _lean(ending: str, fewest_columns: int = 2) -> Callable[[str, Header], bool]:
    name = re.compile(rf"\d{{8}}_[^_]+_({ending})(_.*)?", re.IGNORECASE)
    return lambda stem, header: bool(name.fullmatch(stem)) and len(header.names) >= fewest_columns


def _with_columns(*names: str) -> Callable[[str, Header], bool]:
    return lambda _, header: set(names) <= set(map(plain, header.names))


_NEW_YORK, _MS = "America/New_York", "milliseconds"
_LAYOUTS = (
    VendorLayout(
        lambda _, header: is_lobster(header), ("seconds", "type", "order id", "size", "price"), 1e-4, _NEW_YORK
    ),
    VendorLayout(_lean("trade_tick|tick_trade"), (_MS, "price"), 1e-4, _NEW_YORK),
    VendorLayout(_lean("quote_tick|tick_quote", 5), (_MS, "bid", "", "ask"), 1e-4, _NEW_YORK, True),
    VendorLayout(_lean("quote_tick|tick_quote", 3), (_MS, "bid", "ask")),
    VendorLayout(_lean("(second|minute)_trade", 5), (_MS, "open", "high", "low", "close"), 1e-4, _NEW_YORK),
    VendorLayout(_lean("(second|minute)_quote", 10), (_MS, *[""] * 3, "bid", *[""] * 4, "ask"), 1e-4, _NEW_YORK),
    VendorLayout(_with_columns("tsevent", "rtype", "publisherid"), scale=1e-9),  # Databento
    VendorLayout(_with_columns("flags"), omits_unchanged_side=True),  # MetaTrader
)


def vendor_layout(grid: Grid, header: Header) -> VendorLayout | None:
    if re.search(r"_\d+_\d+_orderbook_\d+$", grid.stem):
        message = "LOBSTER's order book has no times, and its layout is not supported. Give its file of messages."
        raise InputError(message, grid.name)
    return next((layout for layout in _LAYOUTS if layout.matches(grid.stem, header)), None)


def with_vendor_names(grid: Grid, header: Header, layout: VendorLayout) -> Header:
    width = len(header.names)
    names = [*layout.names, *[""] * width][:width]
    if not is_number(grid.head[0].cells[0]):
        given = [own if own and plain(own) != "time" else name for name, own in zip(names, header.names, strict=True)]
        return Header(given, header.symbols, header.titles, header.sample, header.start)
    # A first row a few milliseconds after midnight does not look like data.
    return Header(names, [""] * width, [], grid.head[:50], grid.head[0].number)
