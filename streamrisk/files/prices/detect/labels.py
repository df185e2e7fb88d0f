"""Long tables in which a column says what each row's value is: PX_LAST or PX_VOLUME, TRADE or BID."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from streamrisk.files.cells.numbers import is_number
from streamrisk.files.cells.vocabulary import PRICE_COLUMNS, plain
from streamrisk.files.grids.arrow import distinct, take, texts_of
from streamrisk.files.grids.grid import Block, tidy
from streamrisk.files.grids.skips import Skipped
from streamrisk.files.prices.detect.header import PRICED, Field
from streamrisk.model.arrays import IntArray
from streamrisk.model.errors import InputError

# When there is also a symbol column, a column with one of these names holds labels, whatever its values are.
_FIELD_NAMES = ("field", "fields", "fld", "fieldname", "feld", "variable", "attribute", "measure", "metric", "item")
# These names are weaker evidence, since they may also head a type of security or of order.
_TYPE_NAME = re.compile(r"(event|tick|price|quote|data|msg|message|record|(md)?entry|update)?type?|kind|event")
_TRADES = ("trade", "trades", "trd", "auction", "cross", "uncross", "openingtrade", "closingtrade", "blocktrade")
_LETTERS = {"t": "last", "b": "bid", "a": "ask", "q": "other"}
_KINDS_OF_SECURITY = ("spot", "rate", "exchangerate", "yield", "index", "spread", "value", "shares", "nav")
_SHOWN = 8


def holds_labels(field: Field) -> bool:
    """Whether a column's first cells are field names or tick types.

    A "side" column does not count, since its bid and ask say who initiated a trade.
    """
    if not field.cells or is_number(field.cells[0]):
        return False
    name, labels = plain(field.name), set(map(plain, field.cells))
    roles = [role for label in labels if label not in _KINDS_OF_SECURITY and (role := _role(label))]
    if field.role in ("symbol", "identifier") or not roles or 2 * len(roles) < len(labels):
        return False
    named = name in _FIELD_NAMES or bool(_TYPE_NAME.fullmatch(name))
    if labels <= _LETTERS.keys():
        return named and "t" in labels and len(labels) > 1
    if labels.intersection(_TRADES) or any(cell.upper().startswith("PX_") for cell in field.cells):
        return named or not name or len(roles) > 1
    # LOW, OPEN and BID are tickers too.
    if len(roles) < len(labels) and name in _FIELD_NAMES and all(map(str.isupper, field.cells)):
        return False
    if not name:
        return len(roles) == len(labels) > 1 and bool(set(roles) & set(PRICED))
    return named


def is_named_for_labels(field: Field) -> bool:
    return plain(field.name) in _FIELD_NAMES and bool(field.cells) and not field.mostly(is_number)


class Labels:
    """Chooses one label for each symbol. It reads all the `blocks`, since a table may be grouped by label."""

    def __init__(
        self, blocks: Iterable[Block], field: Field, symbol_column: int | None, wanted: str, place: str
    ) -> None:
        self._column = field.index
        self._name = plain(field.name)
        self._symbol_column = symbol_column
        counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
        spellings: dict[str, str] = {}
        for block in blocks:
            pairs, index = self._pairs(block)
            for (symbol, label), count in zip(pairs, np.bincount(index).tolist(), strict=True):
                if plain(label) not in ("", self._name):
                    counts[symbol][_key(label)] += count
                    spellings.setdefault(_key(label), label[:30])
        # If each symbol has only one label, an unknown label is accepted too, but not one that is known not to be a
        # price.
        choose = _sole if all(len(its) == 1 for its in counts.values()) else _best
        self._chosen = {
            symbol: next(iter({_key(wanted)} & its.keys() if wanted else choose(its)), None)
            for symbol, its in counts.items()
        }
        used = [spelling for label, spelling in spellings.items() if label in self._chosen.values()]
        others = _listed([spelling for spelling in spellings.values() if spelling not in used])
        if not used:
            problem = f'none is "{wanted}"' if wanted else "none is known for a close or a trade"
            cure = "Choose one with --price-column LABEL, or give each a column of its own."
            raise InputError(f"The rows are labelled {others}, and {problem}. {cure}", place)
        self.warnings = [f"only the rows of {_listed(used)} are read, and not those of {others}."] if others else []
        if unpriced := [symbol for symbol, label in self._chosen.items() if symbol and label is None]:
            self.warnings.append(f"there is no row of {_listed(used)}, and so no price, for {_listed(unpriced)}.")

    def select(self, block: Block, skipped: list[Skipped]) -> Block:
        """Keeps the rows that have their symbol's chosen label, and adds the others to `skipped`."""
        pairs, index = self._pairs(block)
        reasons = [self._why_not(symbol, _key(label)) for symbol, label in pairs]
        rows = {why: np.flatnonzero(np.array([each == why for each in reasons])[index]) for why in set(reasons)}
        kept = rows.pop("", index[:0])
        if (unlabelled := rows.pop("no label", None)) is not None:
            cells = (texts_of(take(column, unlabelled)) for column in block.columns)
            priced = np.array([any(map(is_number, row)) for row in zip(*cells, strict=True)])
            split = {"no label": unlabelled[priced], "blank": unlabelled[~priced]}
            rows |= {why: its for why, its in split.items() if its.size}
        skipped += [
            Skipped.of_block(why, block, rows[why], self._column, "", self._symbol_column) for why in sorted(rows)
        ]
        return Block([take(column, kept) for column in block.columns], block.lines[kept])

    def _why_not(self, symbol: str, label: str) -> str:
        if not label:
            return "no label"
        # A repeated header is kept, so that the reader can check it.
        if label in (chosen := self._chosen.get(symbol), self._name):
            return ""
        return "no price" if chosen is None else "another field"

    def _pairs(self, block: Block) -> tuple[list[tuple[str, str]], IntArray]:
        """The distinct (symbol, label) pairs, and each row's index among them."""
        labels, codes = distinct(block.columns[self._column])
        symbols, others = (
            ([""], np.zeros_like(codes))
            if self._symbol_column is None
            else distinct(block.columns[self._symbol_column])
        )
        pairs, index = np.unique(others.astype(np.int64) * len(labels) + codes, return_inverse=True)
        return [
            (tidy(symbols[pair // len(labels)]), tidy(labels[pair % len(labels)])) for pair in pairs.tolist()
        ], index


def _role(label: str) -> str:
    role = "last" if label in _TRADES else _LETTERS.get(label) or PRICE_COLUMNS.role(label)
    return "other" if label == "quote" else role if role in (*PRICED, "range", "other") else ""


def _key(label: str) -> str:
    """Normalises a label. All kinds of trade map to "trade"."""
    return "trade" if plain(label) in _TRADES else plain(label)


def _sole(counts: Counter[str]) -> Iterator[str]:
    return (label for label in counts if _role(label) not in ("range", "other") or label in _KINDS_OF_SECURITY)


def _best(counts: Counter[str]) -> Iterator[str]:
    """The labels of prices, the preferred one first. An occasional close among the trades does not displace them."""
    priced = {label: count for label, count in counts.items() if _role(label) in ("adjusted", "close", "last")}
    usual = [label for label, count in priced.items() if 2 * count > max(priced.values())]
    yield from (label for label in usual if label in ("trade", "t"))
    yield from (usual[at] for role in PRICED for at in PRICE_COLUMNS.ranked(usual, role))


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_SHOWN]) + (f" and {len(names) - _SHOWN:,} more" if len(names) > _SHOWN else "")
