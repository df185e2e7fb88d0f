"""What a symbol's spelling suggests."""

import re
from functools import lru_cache

from streamrisk.model.size_limits import MAX_SYMBOLS

_MONTHS = "JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC"
_CONTRACT = re.compile(
    "|".join(
        [
            r".*\d{6} ?[CP] ?\d+(\.\d+)?",  # an option, as the OCC and brokers write it: AAPL  240621C00190000
            r"[A-Z0-9]?[A-Z]{1,2}[A-Z0-9]?[ _.-]?[FGHJKMNQUVXZ](\d{1,2}|20\d\d)([ .][A-Z]+)?",  # ESZ4, 6EH25, CLF25.NYM
            rf".*[ _-]\d{{0,2}} ?({_MONTHS})[ '-]{{0,2}}\d{{2,4}}\b.*",  # ES DEC24, BTC-27DEC24-60000-C
            rf"[A-Z]+\d\d({_MONTHS})\d*(FUT|CE|PE)",  # NIFTY24DECFUT
            r"/[A-Z0-9]{2,6}|.+=F|.+\d!|.+ COMDTY",  # /ES, ES=F, ES1!, CL1 Comdty
            r".+[ _-](PERP|PERPETUAL|SWAP|FUT|CALL|PUT)",
        ]
    )
)


@lru_cache(MAX_SYMBOLS)
def looks_like_contract(symbol: str) -> bool:
    """Whether the symbol is spelt like a future or an option. A few shares are too."""
    return _CONTRACT.fullmatch(symbol.upper()) is not None
