"""Messages of an order book. Their price is that of a trade in some rows, and of an order in the others."""

from typing import NamedTuple

from streamrisk.files.cells.vocabulary import plain
from streamrisk.files.prices.detect.header import Field, Header

_COLUMNS = ("action", "type", "event", "eventtype", "messagetype", "msgtype", "updatetype")
_ORDERS = {"add", "added", "addorder", "new", "insert", "cancel", "delete", "modify", "received", "done"}
_TRADES = frozenset({"trade", "t", "execute", "executed", "execution", "match"})
_LETTERS = set("acmtfrnd")
# LOBSTER numbers its events: 4 and 5 are executions of visible and hidden orders, and 6 is an auction's.
_EXECUTIONS = frozenset("456")


class TradeRows(NamedTuple):
    column: int
    labels: frozenset[str]  # what that column says in a trade's row, in plain form


def trade_rows(header: Header) -> TradeRows | None:
    """None unless the table holds an order book's messages."""
    if is_lobster(header):
        return TradeRows(1, _EXECUTIONS)
    has_orders = bool({"orderid", "depth", "rtype"} & set(map(plain, header.names)))
    for field in (field for field in header.fields if plain(field.name) in _COLUMNS):
        labels = set(map(plain, field.cells))
        is_lettered = labels <= _LETTERS and (has_orders or {"a", "c"} <= labels)
        if labels & _ORDERS or (labels and is_lettered):
            return TradeRows(field.index, _TRADES)
    return None


def is_lobster(header: Header) -> bool:
    """Its columns are the time in seconds, the event, the order's id, the size, the price and the direction."""

    def within(field: Field, allowed: set[str]) -> bool:
        return bool(field.cells) and set(field.cells) <= allowed

    fields = header.fields
    is_shaped = len(fields) in (6, 7) and within(fields[1], set("1234567")) and within(fields[5], {"1", "-1"})
    return is_shaped and all(len(cell.partition(".")[0]) == 5 for cell in fields[0].cells)
