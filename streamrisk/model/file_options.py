"""The `[files]` settings, which say how to read a file whose format cannot be detected reliably."""

from typing import Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from msgspec import Struct

from streamrisk.model.errors import InputError, require

DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal[".", ","]


class FileOptions(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """An option that is left empty is detected from the file. Give a column by its name, or by its number from 1."""

    date_column: str = ""
    time_column: str = ""  # for a file that has the time of day in a separate column from the date
    symbol_column: str = ""
    price_column: str = ""
    book_column: str = ""
    quantity_column: str = ""
    symbol: str = ""  # the symbol of a price file that names none; the default is the file's name
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    timezone: str = ""  # applies to times that have no UTC offset
    price_scale: float = 1.0
    separator: str = ""
    encoding: str = ""
    sheet: str = ""
    max_inflation: float = 200.0  # the most that an archive may expand to, as a multiple of its own size

    def __post_init__(self) -> None:
        require(0 < self.price_scale < 1e18, "price_scale", "multiplies each price, and must be above 0.")
        require(self.max_inflation >= 1, "max_inflation", "is a multiple of an archive's size, and must be 1 or more.")
        require(
            self.separator in ("", "tab") or (len(self.separator) == 1 and self.separator in ",;\t|:^~ "),
            "separator",
            'must be "tab", a space, or one of , ; | : ^ ~',
        )
        try:
            b"    ".decode(self.encoding or "ascii", "replace")
        except (LookupError, ValueError):
            message = f'encoding "{self.encoding}" is unknown. Use a name like "utf-8" or "cp1252".'
            raise InputError(message, key="encoding") from None
        try:
            if self.timezone:
                ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            message = f'timezone "{self.timezone}" is unknown. Use a name like "Europe/London" or "UTC".'
            raise InputError(message, key="timezone") from None
