"""Recognises a list of transactions by its dates, sides and types, so that it is taken for nothing else."""

import re
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from typing import Literal

from streamrisk.files.cells.dates import is_date
from streamrisk.files.cells.numbers import is_gap, is_number
from streamrisk.files.cells.stamps import Style
from streamrisk.files.cells.vocabulary import PRICE_COLUMNS, TRADE_COLUMNS, TRADE_IDS, Vocabulary, plain
from streamrisk.files.grids.grid import Grid, Line

# "income" moves only cash, although its row may show the shares that it was paid on. "payment" moves only cash unless
# its row has a quantity. "event" may change a holding in a way that its row does not show.
RowAction = Literal["buy", "sell", "income", "payment", "event", ""]

_ACTIONS: dict[RowAction, re.Pattern[str]] = {
    "buy": re.compile(
        r"(b|bot|bto|btc|bc)$|(buy|bought|purchased?|cover|reinvestment|reinvest shares|savings plan|"
        r"(wertpapier)?kauf|sparplan"
        r"|achat|compra|(aan)?koop|acquisto|kop|kopt|kjop|kjopt|kob|kobt|kupno|osto|покупка)\b"
    ),
    "sell": re.compile(
        r"(s|sld|sto|stc|ss|short)$|(sell|sold|sale|(wertpapier)?verkauf|vente|venta|verkoop|vendita|venda|salj|salt|salg"
        r"|solgt|sprzedaz|myynti|продажа)\b"
    ),
    "event": re.compile(
        r".*\b(split|spl|merger|spin ?off|assign\w*|oasgn|exercis\w*|expir\w*|oexp|stock div\w*|name change"
        r"|redemption)\b"
    ),
    "income": re.compile(
        r".*\b(c?div|dividend\w*|interest|int|tax|zins\w*|steuer\w*|utdelning|utbytte|coupon|\w*skatt"
        r"|withholding|distribution)\b"
    ),
    "payment": re.compile(
        r".*\b(fees?|deposit|withdrawal|ach|wire|transfer|journal|sweep|einzahlung|auszahlung|insattning|uttag)\b"
    ),
}
_QUALIFIERS = re.compile(r"((you|market|limit|stop|order|short|advanced|trade) )+")
_HEADERS = Vocabulary(TRADE_COLUMNS)
# Only an account's own records have such columns. A market's tape of trades does not.
_OF_AN_ACCOUNT = re.compile(
    r"(ib)?comm(ission|fee|in)\w*|(total|transaction|trading|misc)?fees?|feescomm|(ib)?order(id|no|number)|net(amount|cash)"
    r"|proceeds|settle(ment)?date|rundate|activitydate|exec(ution)?(time|id)|filledtime|transaction(type|date|code)"
    r"|transcode|courtage|gebuhr\w*|provision|transactiekosten\w*|replaces"
)
_OF_HOLDINGS = re.compile(r"weight\w*|unreali[sz]ed\w*|(cur)?mark(price)?")
_MARKET_VALUE = re.compile(r"(market|mkt|current|position|mark)val(ue)?\w*")
_OPINIONS = re.compile("rating|recommend|analyst|signal|consensus|opinion|empfehlung")
_TAPE_SIZES = ("size", "volume", "amount")


class Likeness(IntEnum):
    """How much a table is like a list of transactions."""

    NONE = 0
    OR_TICKS = 1  # a market's tape of trades could look the same
    CERTAIN = 2


@lru_cache(maxsize=1 << 12)
def action_of(cell: str) -> RowAction:
    """What a cell such as "Market buy", "SELL_TO_OPEN" or "Dividend" says was done."""
    words = re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", cell[:100])
    text = " ".join(filter(None, map(plain, words)))
    text = text[found.end() :] if (found := _QUALIFIERS.match(text)) else text
    return next((action for action, pattern in _ACTIONS.items() if pattern.match(text)), "")


def action_column(header: Sequence[str], rows: Sequence[Sequence[str]]) -> int | None:
    """The column that says what each row does, whatever its name."""
    scores = {}
    for index, name in enumerate(header):
        role = _HEADERS.role(name)
        if role not in ("", "side") or _OPINIONS.search(plain(name)):
            continue
        cells = [cell for cell in _cells(rows, index) if not is_number(cell)]
        actions = [action_of(cell) for cell in cells]
        # "Short" alone also describes a holding.
        trades = actions.count("buy") + actions.count("sell") - sum(plain(cell) == "short" for cell in cells)
        # Under an unknown name, B and S alone may as well be share classes or ratings.
        is_lettered = not role and all(len(cell) == 1 for cell in cells) and set(cells) != {"B", "S"}
        is_known = sum(map(bool, actions)) > (0 if role else len(actions) / 2)
        is_event = bool(role) and bool(set(actions) - {"", "sell"})
        if is_known and (trades or is_event) and not is_lettered and not {"hold", "long"} & set(map(plain, cells)):
            scores[index] = (trades, bool(role))
    return max(scores, key=scores.__getitem__, default=None)


def likeness(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Likeness:
    """`rows` are the first ones under the header."""
    roles, names = [_HEADERS.role(name) for name in header], [plain(name) for name in header]
    sizes = [index for index in _HEADERS.ranked(header, "quantity") if any(map(is_number, _cells(rows, index)))]
    symbols = [at for at in _HEADERS.ranked(header, "symbol") if not _is_numeric(_cells(rows, at), header[at])]
    if not sizes or not symbols or any(map(_OF_HOLDINGS.fullmatch, names)):
        return Likeness.NONE
    stamps = [] if (dated := date_column(header, rows)) is None else _cells(rows, dated)
    has_ids = bool(set(names) & {*TRADE_IDS, "replaces"})
    is_own = "book" in roles or any(map(_OF_AN_ACCOUNT.fullmatch, names))
    is_tape = names[sizes[0]] in _TAPE_SIZES
    is_timed = {"date", "timestamp"} <= set(roles) or any(":" in s or (len(s) > 8 and is_number(s)) for s in stamps)
    is_spread = len({re.split("[ T;]", stamp)[0] for stamp in stamps if not is_number(stamp) or len(stamp) == 8}) > 1
    prices = {PRICE_COLUMNS.role(name) for name in header}
    if (column := action_column(header, rows)) is not None and (stamps or has_ids):
        is_plain = all(plain(cell) in ("b", "s", "buy", "sell") for cell in _cells(rows, column) if action_of(cell))
        if prices & {"bid", "range"} and not is_own:
            return Likeness.NONE
        if (
            not is_plain
            or (stamps and not is_timed)
            or (is_own and (not is_tape or is_spread or "orderid" not in names))
        ):
            return Likeness.CERTAIN
        return Likeness.NONE if is_tape else Likeness.CERTAIN if is_spread else Likeness.OR_TICKS
    if is_tape or prices & {"adjusted", "bid", "range"} or not (stamps or has_ids):
        return Likeness.NONE
    if any(map(_MARKET_VALUE.fullmatch, names)):
        return Likeness.NONE
    if any(map(_OF_AN_ACCOUNT.fullmatch, names)) or _pays_for_purchases(header, rows, sizes[0]):
        return Likeness.CERTAIN
    has_sales = any(cell.startswith(("-", "(")) for cell in _cells(rows, sizes[0]))
    is_traded = "price" in roles and ((is_timed and "book" in roles) or (has_sales and is_spread))
    return Likeness.OR_TICKS if has_ids or is_traded else Likeness.NONE


def likeness_of(grid: Grid) -> tuple[Likeness, Line | None]:
    """Judges the first table that has symbols and quantities, and gives its header."""
    for at, row in enumerate(grid.head[:100]):
        if {"symbol", "quantity"} <= set(map(_HEADERS.role, row.cells)) and not any(map(is_number, row.cells)):
            below = [each.cells for each in grid.head[at + 1 :]]
            # Holdings may be followed by transactions, under a header of their own.
            end = next((n for n, cells in enumerate(below) if cells != row.cells and is_header(cells)), len(below))
            return likeness(row.cells, below[:end]), row
    return Likeness.NONE, None


def is_header(cells: Sequence[str]) -> bool:
    return {"symbol", "quantity"} <= set(map(_HEADERS.role, cells)) and not any(map(is_number, cells))


def _cells(rows: Sequence[Sequence[str]], index: int) -> list[str]:
    return [cell for row in rows for cell in row[index : index + 1] if not is_gap(cell)]


def _is_numeric(cells: list[str], name: str) -> bool:
    """Whether a column with a name like SYM or COIN holds that ticker's prices."""
    return name.isupper() and bool(cells) and all(is_number(cell) and not cell.isdigit() for cell in cells)


def date_column(header: Sequence[str], rows: Sequence[Sequence[str]]) -> int | None:
    """The first column of dates, whatever its name, other than the dates on which contracts end."""
    named = [*_HEADERS.ranked(header, "date"), *_HEADERS.ranked(header, "timestamp")]
    for index in (*named, *(at for at, name in enumerate(header) if not _HEADERS.role(name))):
        cells = _cells(rows, index)
        styles: tuple[Style, ...] = ("ymd", "dmy", "epoch") if index in named else ("ymd", "dmy")
        dates = [cell for cell in cells if is_date(cell, styles) and (index in named or not is_number(cell))]
        if 2 * len(dates) > len(cells):
            return index
    return None


def _pays_for_purchases(header: Sequence[str], rows: Sequence[Sequence[str]], size: int) -> bool:
    """Whether a column of money has the opposite sign to the quantity in every row, as cash paid and received does."""
    for index in range(len(header)):
        pairs = [(row[size], row[index]) for row in rows if len(row) > max(size, index)]
        signs = [[cell.startswith(("-", "(")) for cell in pair] for pair in pairs if all(map(is_number, pair))]
        is_money = re.search("value|amount|total|waarde|wert|betrag|montant|valor|importe", plain(header[index]))
        is_gain = re.search("gain|pl|pnl|change|return", plain(header[index]))
        if is_money and not is_gain and any(money for _, money in signs) and all(one != two for one, two in signs):
            return True
    return False
