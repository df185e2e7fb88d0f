"""Ticks as JSON, in the form that `wire` reads."""

import msgspec
import numpy as np

from streamrisk.model.connections import TickFields
from streamrisk.model.events import Ticks
from streamrisk.wire.timestamps import NANOS_IN


def encode_ticks(ticks: Ticks, fields: TickFields | None = None) -> list[bytes]:
    """One object a tick. Timestamps are numbers where `fields` has a unit in which all are whole, and else ISO 8601."""
    fields = fields or TickFields()
    scale = NANOS_IN.get(fields.timestamp_unit)
    if scale and not (ticks.timestamps % scale).any():
        stamps = (ticks.timestamps // scale).tolist()
    else:
        unit = next(unit for unit in ("ms", "us", "ns") if not (ticks.timestamps % NANOS_IN[unit]).any())
        instants = ticks.timestamps.astype("datetime64[ns]").astype(f"datetime64[{unit}]")
        stamps = np.datetime_as_string(instants, timezone="UTC").tolist()
    # JSON would turn a price that is not finite into null, and the monitor should learn what was wrong with it.
    prices = [price if price - price == 0 else str(price) for price in ticks.prices.tolist()]
    return [
        msgspec.json.encode({fields.timestamp: stamp, fields.symbol: ticks.symbols[code], fields.price: price})
        for stamp, code, price in zip(stamps, ticks.codes.tolist(), prices, strict=True)
    ]
