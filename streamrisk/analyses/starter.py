"""Settings for a list of holdings and a source, with limits that start from today's VaR."""

import json
import math
import os
import time
import tomllib
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from msgspec import structs

from streamrisk.engine.offline.assess import assess
from streamrisk.files.config.convert import convert
from streamrisk.files.setup import read_setup
from streamrisk.files.source_cache import Listing
from streamrisk.model.calendar import EXCHANGE_OF_ZONE
from streamrisk.model.errors import InputError
from streamrisk.model.instruments import major_unit
from streamrisk.model.methods import Method
from streamrisk.model.results import RiskRow
from streamrisk.model.settings import Settings
from streamrisk.service.sources.feeds import fetch_histories
from streamrisk.service.sources.holdings import held_in_files
from streamrisk.service.sources.vendors.catalogue import Catalogue
from streamrisk.service.sources.vendors.vendor import open_vendor

# The method of the starter limits.
STARTER_METHOD: Method = "adaptive"
CONFIDENCE = 0.99
# Each limit is this multiple of today's VaR, rounded up.
_VAR_ROOM, _LOSS_ROOM = 1.5, 1.0
# The base currencies to try, in this order, for the holdings at a crypto venue.
_VENUE_CURRENCIES = ("USD", "USDT", "USDC", "EUR")

_HEAD = """\
# streamrisk's settings. Paths are relative to this file. `streamrisk run` starts the monitor.
# The source supplies the prices, the history and the terms of all that is held, and keeps a copy in data_dir.

currency = {currency}
{files}
cash_ledger = true  # trades and all that instruments pay out go to cash, so value is the net asset value
data_dir = ".streamrisk"

[[sources]]
{source}

[clock]
{clock}

[feed]
stale_after = "30m"  # a price is stale after this much trading time without a tick

[risk]
window = 500  # bars of returns
confidence = [0.975, {confidence}]
methods = {methods}

[backtest]
backfill = true  # a first start scores the history's last 250 bars
"""
_LIMITS = """
# Its VaR was {var:,.6g} {currency} on {day}. These limits are only a start: set your own.
[[limits]]
book = {book}
measure = "var"
method = "{method}"
confidence = {confidence}
amount = {var_limit}
clear = 0.9  # this figure follows the market's volatility, so a state gets more room before it clears

[[limits]]
book = {book}
measure = "loss"  # since the last close
amount = {loss_limit}
"""


@dataclass(frozen=True)
class StarterSettings:
    text: str
    currency: str
    risk: list[RiskRow]


async def starter_settings(
    folder: Path, source: dict[str, str], files: dict[str, Path], currency: str | None, warn: Callable[[str], None]
) -> StarterSettings:
    """`source` has the keys of a `[[sources]]` entry, and `files` those of the positions and the instruments."""

    def head(currency: str, clock: dict[str, str]) -> tuple[str, Settings]:
        text = _HEAD.format(
            currency=_toml(currency),
            files=_keys({key: os.path.relpath(path.resolve(), folder.resolve()) for key, path in files.items()}),
            source=_keys(source),
            clock=_keys(clock),
            confidence=CONFIDENCE,
            methods=_toml(list(dict.fromkeys([STARTER_METHOD, "historical", "filtered", "parametric"]))),
        )
        settings = convert(tomllib.loads(text), Settings, lambda _: "")
        paths = {key: str(path) for key, path in files.items()}
        return text, structs.replace(settings, data_dir=str(folder / settings.data_dir), **paths)

    trials = [currency.upper()] if currency else _VENUE_CURRENCIES if source["type"] == "ccxt" else ["USD"]
    base, listings = await _listings([head(each, _clock([]))[1] for each in trials])
    quotes = [each.terms.currency for each in listings if each.terms and each.terms.type != "inverse-future"]
    if not currency and source["type"] == "yahoo" and quotes:
        base = major_unit(_commonest(quotes))[0]
    text, settings = head(base, _clock(listings))
    if problems := await fetch_histories(settings):
        raise InputError(" ".join(problems))
    setup = read_setup(settings, {})
    view = assess(setup)
    for warning in (*setup.warnings, *view.warnings):
        warn(warning)
    rows = [row for row in view.risk() if (row.method, row.confidence) == (STARTER_METHOD, CONFIDENCE)]
    rows, day = [row for row in rows if "/" not in row.book], time.strftime("%Y-%m-%d")
    for row in rows:
        if row.var and row.var > 0:
            amounts = {"var_limit": _round_up(_VAR_ROOM * row.var), "loss_limit": _round_up(_LOSS_ROOM * row.var)}
            facts = {"var": row.var, "currency": base, "day": day, "method": STARTER_METHOD, "confidence": CONFIDENCE}
            text += _LIMITS.format(book=_toml(row.book), **amounts, **facts)
        else:
            warn(f'"{row.book}" has no VaR, and so gets no limit. {row.unavailable.detail if row.unavailable else ""}')
    return StarterSettings(text, base, rows)


async def _listings(trials: list[Settings]) -> tuple[str, list[Listing]]:
    """The first base currency in which the source can value all the holdings, and how it lists them."""
    fewest: tuple[float, str] = (math.inf, "")
    for settings in trials:
        (source,), holdings = settings.sources, held_in_files(settings)
        vendor = open_vendor(settings, source)
        try:
            update = await Catalogue(settings, source, vendor).find(holdings, time.time_ns())
        finally:
            await vendor.close()
        if not update.problems:
            return settings.currency, [each.listing for s, each in sorted(update.served.items()) if s in holdings.held]
        fewest = min(fewest, (len(update.problems), update.summary(source.name)), key=lambda each: each[0])
        if update.is_unreachable:
            break
    raise InputError(fewest[1])


def _clock(listings: list[Listing]) -> dict[str, str]:
    """That of the exchange on which most of the holdings trade."""
    priced = [each for each in listings if each.theirs and not (each.terms and each.terms.calendar == "24/7")]
    if not (zones := [each.timezone for each in priced if each.timezone]):
        return {"calendar": "24/7", "close": "24:00", "timezone": "UTC"}
    zone = _commonest(zones)
    if zone in EXCHANGE_OF_ZONE:
        return {"calendar": EXCHANGE_OF_ZONE[zone], "timezone": zone}
    return {"calendar": "weekdays", "close": "17:30", "timezone": zone}


def _commonest(values: Iterable[str]) -> str:
    """A tie goes to New York and its currency."""
    counts = Counter(values)
    return max(counts, key=lambda value: (counts[value], value in ("USD", "America/New_York")))


def _round_up(amount: float) -> str:
    """To two significant digits."""
    step = 10.0 ** (math.floor(math.log10(amount)) - 1)
    rounded = math.ceil(amount / step) * step
    return f"{round(rounded):_}" if step >= 1 else f"{rounded:.2g}"


def _toml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _keys(table: dict[str, str]) -> str:
    return "\n".join(f"{key} = {_toml(value)}" for key, value in table.items())
