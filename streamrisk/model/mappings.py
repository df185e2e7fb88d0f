"""Where a message keeps the fields of a tick or a trade. Each field is given by a path, such as "data.0.price"."""

import re
from typing import Literal

from msgspec import Struct

from streamrisk.model.books import check_name
from streamrisk.model.errors import InputError, require

TimeUnit = Literal["auto", "s", "ms", "us", "ns"]
Condition = str | int | float | bool | tuple[str | int | float | bool, ...]

KEY, RECEIVED, ROOT = "@key", "@received", "$"

_PATH = re.compile(r'[^"\\\x00-\x1f]+')


class MessageFields(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What the mappings of ticks and of trades share."""

    where: dict[str, Condition] = {}  # by path, the values that a message must have. "*" stands for any text
    each: str = ""  # the path of an array with one tick or trade in each element
    timestamp: str = "timestamp"
    symbol: str = "symbol"
    symbol_pattern: str = ""  # a regular expression whose one group is the symbol, as in a channel's name
    price: str = "price"
    timestamp_unit: TimeUnit = "auto"

    def __post_init__(self) -> None:
        paths = self.paths
        names = list(paths.values())
        plain = all(_PATH.fullmatch(name) for name in (*names, *self.where, self.each or ROOT))
        plain &= bool(self.timestamp and self.symbol)
        require(plain, "fields", "has a name that is empty, or holds a quote or a backslash.")
        require(len(set(names)) == len(names), "fields", "gives one name to two fields. Rename one.")
        for key, path in paths.items():
            require(path != RECEIVED or key == "timestamp", key, f'cannot be "{RECEIVED}", which is a time.')
        require(() not in self.where.values(), "where", "has an empty list, which nothing can match.")
        require(not {KEY, RECEIVED} & {*self.where, self.each}, "where", "and each take paths within the message.")
        if self.symbol_pattern:
            try:
                groups = re.compile(self.symbol_pattern).groups
            except re.error as error:
                raise InputError(f"symbol_pattern is no regular expression: {error}.", key="symbol_pattern") from None
            require(groups == 1, "symbol_pattern", "needs one pair of brackets, around the symbol: '(.+)@trade'.")

    @property
    def paths(self) -> dict[str, str]:
        """The path of each field that is in use."""
        others = ("where", "each", "symbol_pattern", "timestamp_unit", "cancel")
        return {key: path for key in self.__struct_fields__ if key not in others and (path := getattr(self, key))}


class TickFields(MessageFields, frozen=True, kw_only=True):
    """With `price = ""`, the mid is used even if the message has a field named price."""

    bid: str = "bid"
    ask: str = "ask"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(bool(self.price or (self.bid and self.ask)), "price", "or else bid and ask must be given.")

    @property
    def is_literal(self) -> bool:
        """Whether an object with fields of exactly these names is a tick."""
        paths = self.paths.values()
        special = any(path in (KEY, RECEIVED, ROOT) or path.startswith(f"{ROOT}.") for path in paths)
        return len(paths) == 5 and not (self.where or self.each or self.symbol_pattern or special)

    @property
    def is_flat(self) -> bool:
        """Whether no other message is a tick."""
        return self.is_literal and not any("." in path or path.lstrip("-").isdigit() for path in self.paths.values())


class TradeFields(MessageFields, frozen=True, kw_only=True):
    id: str = "id"
    book: str = "book"
    quantity: str = "quantity"
    side: str = "side"
    replaces: str = "replaces"
    cancel: dict[str, Condition] = {}  # as `where`, for the messages that cancel a trade

    def __post_init__(self) -> None:
        super().__post_init__()
        require(bool(self.id and self.quantity), "fields", "needs the paths of id and quantity.")


def check_aliases(aliases: dict[str, str]) -> None:
    for ours in aliases.values():
        check_name(ours, "aliases")
