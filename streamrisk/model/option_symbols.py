"""The terms that an option's symbol states, in the OCC's spelling and in those of brokers."""

import re
from datetime import date
from functools import lru_cache
from typing import Literal, NamedTuple

from streamrisk.model.size_limits import MAX_NAME, MAX_SYMBOLS

MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")

_MONTH = rf"(?P<month>{'|'.join(MONTHS)})"
_YEAR = r"'?(?P<year>(?:20)?\d\d)"
_DATES = (
    r"_(?P<month>\d\d)(?P<day>\d\d)(?P<year>\d\d)",  # ABC_062025C55
    r" *(?P<year>\d\d)(?P<month>\d\d)(?P<day>\d\d)",  # ABC   250620C00055000, -ABC250620C55
    r" +(?P<year>20\d\d)-?(?P<month>\d\d)-?(?P<day>\d\d)",  # ABC 2025-06-20 55 C
    rf"(?: US)? +(?P<month>\d\d?)/(?P<day>\d\d?)/{_YEAR}",  # ABC 06/20/2025 55.00 C
    rf" *(?P<day>\d\d?)[ -]?{_MONTH}[ -]?{_YEAR}",  # ABC 20JUN25 55 C
    rf" +{_MONTH} ?(?P<day>\d\d?)(?:,? |(?=')){_YEAR}",  # ABC Jun 20 '25 $55 Call
)
_RIGHT, _STRIKE = "(?P<right>CALL|PUT|C|P)", r"\$?(?P<strike>\d[\d,]*(?:\.\d+)?|\.\d+)"
# An option on a future starts with that future, and then has a root of its own: ./ESZ4 EW4X4 241122P5800.
_ROOT = (
    r"(?:\.(?P<future>/[A-Z\d]+?[FGHJKMNQUVXZ]\d) *|[-+.]|O:|US\.)?(?P<root>[$^]?[A-Z][A-Z\d./]{0,7}?(?: [A-Z](?= ))?)"
)
_SPELLINGS = tuple(
    re.compile(rf"{_ROOT}{day}{terms}(?: EQUITY| INDEX| \(.*\))?")
    for day in _DATES
    for terms in (f" *{_RIGHT} *{_STRIKE}", f" +{_STRIKE} *{_RIGHT}")
)


class OptionTerms(NamedTuple):
    root: str
    expiry: date
    right: Literal["call", "put"]
    strike: float

    @property
    def occ_symbol(self) -> str:
        return f"{self.root:<6}{self.expiry:%y%m%d}{self.right[0].upper()}{round(self.strike * 1000):08d}"


@lru_cache(MAX_SYMBOLS)
def option_terms(symbol: str) -> OptionTerms | None:
    """None unless the symbol states all four terms."""
    text = " ".join(symbol[:MAX_NAME].upper().split())
    if not re.search(r"\d.*[CP]", text):
        return None
    for found in filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)):
        month, strike = found["month"], found["strike"].replace(",", "")
        try:
            expiry = date(2000 + int(found["year"][-2:]), _month_number(month), int(found["day"]))
        except ValueError:
            continue
        # The OCC writes the strike in thousandths, and some brokers drop its leading zeros.
        in_thousandths = strike.isdigit() and len(strike) > 5 and found.start("strike") == found.end("right")
        if level := float(strike) / (1000 if in_thousandths else 1):
            right: Literal["call", "put"] = "call" if found["right"][0] == "C" else "put"
            return OptionTerms(found["future"] or found["root"], expiry, right, level)
    return None


def _month_number(month: str) -> int:
    return int(month) if month.isdigit() else MONTHS.index(month) + 1
