"""Extracts symbols and dates from file names, and matches symbols that are spelt differently in different files."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from datetime import date, datetime

from streamrisk.model.option_symbols import option_terms

_NOISE = (
    r"historical|history|hist|historicaldata|historicalprices|historicalquotes|data|prices?|quotes?|trades|aggtrades"
    r"|ticks?|klines|bars|daily|weekly|monthly|minute|intraday|eod|ohlcv?|closes?|adjusted|export|download|table|dat"
    r"|ascii|candlestick|bid|ask|stock|price history|stock price history|historische daten|datos históricos"
    r"|données historiques|stdin|dataframe|input|sample|yahoo|stooq|nasdaq(?=[ _-])|binance|bookticker"
)
_PERIOD = r"\d{1,2}_?(?:s|m|min|h|d|w|wk|mo)|[mhdw]\d{1,2}|\d{4,}|\d\d|\d\d\.\d\d\.\d{4}|\(\d+\)"
# MetaTrader joins the period to the pair: EURUSD1440, EURUSDH1, EURUSDDaily.
_JOINED_PERIOD = r"(?<=^[A-Z]{6})(?:[MH]?\d{1,5}|daily|weekly|monthly)"
_TRAILING = re.compile(rf"(?:[ _-]+(?:{_NOISE}|{_PERIOD})|(?:_us)?_[dwm]|{_JOINED_PERIOD})$", re.IGNORECASE)
# Investing.com writes an index's whole name beside these words, with any number that belongs to it: IBEX 35.
_TITLED = re.compile(
    r"(?:(?:datos históricos|données historiques|dati storici)(?: del?| du| de la)? (.+?)"
    r"|(.+?)(?: -)? (?:historical data|historische daten|données historiques|dati storici))(?: ?\(\d+\))?",
    re.IGNORECASE,
)
_LOBSTER = re.compile(r"(.+)_\d{4}-\d\d-\d\d_\d+_\d+_(?:message|orderbook)_\d+")
_LEAN = re.compile(r"\d{8}_([^_]+)_(?:(?:tick|second|minute)_(?:trade|quote)|(?:trade|quote)_tick)", re.IGNORECASE)
_HISTDATA = re.compile(r"(?:DAT|HISTDATA_COM)_[A-Z]+_([A-Z]{6})_")
_LEADING = re.compile(rf"^(?:{_NOISE})(?:[ _-]+|$)", re.IGNORECASE)
_DATES = (
    (r"(?<!\d)(?:19|20)\d\d[-_.]?\d\d[-_.]?\d\d(?!\d)", "%Y%m%d"),
    (r"(?<!\d)\d\d[a-z]{3}(?:19|20)\d\d", "%d%b%Y"),
    (r"(?<=^eq)\d{6}$", "%d%m%y"),
)
_VENDOR_SUFFIX = re.compile(r"(?: [A-Z]{2})? (?:EQUITY|INDEX|CURNCY|COMDTY|GOVT|CORP)$|[._ ]US$|=X$")


def symbol_in(stem: str) -> str:
    """The symbol that a file is named for, such as AAPL for "AAPL_daily_2020". Empty for a name like "prices"."""
    name = stem[:200]
    if found := _HISTDATA.match(name) or _LOBSTER.fullmatch(name) or _LEAN.fullmatch(name):
        return found[1]
    found = _TITLED.fullmatch(unicodedata.normalize("NFC", name))
    if found and re.fullmatch(r"\D+ (\d{2,3}|[123]000)", title := found[1] or found[2]):
        return title
    name = found[1] if found and found[1] else name
    while (shorter := _TRAILING.sub("", name)) != name:
        name = shorter
    while (shorter := _LEADING.sub("", name)) != name and not (name.isupper() and not shorter):
        name = shorter
    return name


def date_in(stem: str) -> date | None:
    """The day that a file is named for, as an exchange names its end-of-day files."""
    for pattern, form in _DATES:
        if len(found := re.findall(pattern, stem, re.IGNORECASE)) == 1:
            with suppress(ValueError):
                return datetime.strptime(re.sub("[-_.]", "", found[0]), form).date()
    return None


def _folded(symbol: str) -> str:
    return " ".join(symbol.upper().split())


def _unpunctuated(symbol: str) -> str:
    """Drops punctuation and vendors' suffixes, so that BRK.B, BRK-B and BRKB match, as do EUR/USD and EURUSD."""
    return re.sub(r"[-./_ ^]", "", _VENDOR_SUFFIX.sub("", _folded(symbol)))


def _unpadded(symbol: str) -> str:
    """Also drops leading zeros, since a spreadsheet turns 0700 into 700."""
    return _unpunctuated(symbol).lstrip("0")


def _as_contract(symbol: str) -> str:
    """Every broker's spelling of one option gives the same key. So do the usual names of the S&P 500."""
    terms = option_terms(symbol)
    return _unpunctuated(terms.occ_symbol) if terms else re.sub(r"^\$?(GSPC|SPX)$", "SPX", _unpunctuated(symbol))


_LOOSENINGS: tuple[Callable[[str], str], ...] = (_folded, _unpunctuated, _unpadded, _as_contract)


def same_but_for_case(one: str, other: str) -> bool:
    return _folded(one) == _folded(other)


def match_symbols(found: Iterable[str], wanted: Collection[str]) -> dict[str, str]:
    """Maps each symbol that is `found` under another spelling to its spelling in `wanted`.

    A looser match is tried only on what a stricter one left unmatched, and is accepted only if it is unique.
    """
    names = set(found)
    spare, missing = names - set(wanted), set(wanted) - names
    # Letters of mixed case may mean another security, as in BCpC and BCPC.
    matches = {name: name.upper() for name in spare if name.upper() in wanted and (name.islower() or name.istitle())}
    for loosen in _LOOSENINGS:
        groups: defaultdict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
        for side, symbols in enumerate((spare - matches.keys(), missing - set(matches.values()))):
            for symbol in symbols:
                groups[loosen(symbol)][side].append(symbol)
        matches |= {have[0]: want[0] for key, (have, want) in groups.items() if key and len(have) == len(want) == 1}
    return matches
