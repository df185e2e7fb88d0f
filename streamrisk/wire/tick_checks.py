"""What makes a decoded tick unusable, whatever its format was."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import msgspec
import numpy as np

from streamrisk.model.arrays import FloatArray
from streamrisk.model.events import Ticks
from streamrisk.model.mappings import TickFields
from streamrisk.model.records import DeadLetter
from streamrisk.model.size_limits import MAX_NAME
from streamrisk.wire.codec import KEPT_OF_PAYLOAD, DecodedTicks, dead_letter
from streamrisk.wire.timestamps import UNREADABLE

NOT_A_TIME = 'is not a time. Write it like "2013-10-07T13:30:00.123Z", between 1900 and 2199.'

_NAME = re.compile(rf"[^\x00-\x1f\x7f]{{1,{MAX_NAME}}}")


def mids(bids: FloatArray, asks: FloatArray) -> FloatArray:
    """NaN where the quote is not valid."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where((bids <= asks) & ((bids > 0) | (asks < 0)), (bids + asks) / 2, np.nan)


def checked_ticks(decoded: DecodedTicks, reject: Callable[[int], DeadLetter]) -> DecodedTicks:
    """Replaces each tick that lacks a usable symbol, time or price by the dead letter that `reject` gives for it."""
    ticks, origins = decoded.ticks, decoded.origins
    named = np.array([_NAME.fullmatch(symbol) is not None for symbol in ticks.symbols], np.bool_)
    good = named[ticks.codes] & (ticks.timestamps != UNREADABLE) & np.isfinite(ticks.prices)
    if good.all():
        return decoded
    letters = decoded.letters + [(int(origins[at]), reject(at)) for at in np.flatnonzero(~good).tolist()]
    letters.sort(key=lambda entry: entry[0])
    used, codes = np.unique(ticks.codes[good], return_inverse=True)
    symbols = tuple(ticks.symbols[code] for code in used)
    kept = Ticks(symbols, codes.astype(np.int32), ticks.timestamps[good], ticks.prices[good])
    return DecodedTicks(kept, origins[good], letters)


def rejection(fields: TickFields, row: Mapping[str, Any], instant: int, symbol: str) -> DeadLetter:
    """`row` has the value of each field, with a float for each figure that is a number."""
    payload = shown({path: row[key] for key, path in fields.paths.items()})
    price, bid, ask = (row.get(key) for key in ("price", "bid", "ask"))
    if missing := [fields.paths[key] for key in ("timestamp", "symbol") if row[key] is None]:
        return dead_letter("malformed", f"It has no {missing[0]}.", payload)
    if instant == UNREADABLE:
        return dead_letter("malformed", f"{fields.timestamp} {NOT_A_TIME}", payload)
    if not _NAME.fullmatch(symbol):
        fits = "fit symbol_pattern, and " * bool(fields.symbol_pattern)
        detail = f"{fields.symbol} must {fits}have 1 to {MAX_NAME} characters, and no control character."
        return dead_letter("malformed", detail, payload)
    if price is None and None in (bid, ask):
        wanted = [fields.price, f"{fields.bid} and {fields.ask}" if fields.bid and fields.ask else ""]
        return dead_letter("malformed", f"It needs {', or '.join(filter(None, wanted))}.", payload)
    for key in ("bid", "ask") if price is None else ("price",):
        if not isinstance(row[key], float):
            return dead_letter("malformed", f"{fields.paths[key]} is not a number.", payload)
    if price is None and row["bid"] > row["ask"]:
        return dead_letter("crossed-quote", "The bid is above the ask.", payload)
    if price is None and row["bid"] <= 0 <= row["ask"]:
        return dead_letter("non-positive", "The bid is not above zero, so the mid is no price. Send a price.", payload)
    return dead_letter("non-finite", "The price is not a finite number.", payload)


def as_sent(letter: DeadLetter, message: bytes, *, is_alone: bool) -> DeadLetter:
    """Gives the letter the whole message, unless that has other ticks too and would be cut short."""
    whole = dead_letter(letter.reason, letter.detail, message)
    return whole if is_alone or len(message) <= KEPT_OF_PAYLOAD else letter


def shown(values: Mapping[str, Any]) -> bytes:
    """The values as JSON for a dead letter. NaN and infinity become text, because JSON would make them null."""
    visible = {
        name: str(value) if isinstance(value, float) and not np.isfinite(value) else value
        for name, value in values.items()
        if value is not None
    }
    return msgspec.json.encode(visible, enc_hook=str)
