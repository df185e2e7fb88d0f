"""The exceptions and observations in each book's rolling window."""

from collections.abc import Sequence

import numpy as np

from streamrisk.backtest.basel import zone
from streamrisk.engine.outcomes.close_outcomes import CloseOutcomes, OutcomeKey, aligned
from streamrisk.model.records import Zone

_PASSED, _EXCEPTION, _UNKNOWN, _SKIPPED = range(4)
_CLOSES_AT_ONCE = 256


class RollingCount:
    """The window is the last `window` outcomes on record that are not skipped, so it can reach back to the first.

    With a horizon of h bars only every h-th outcome counts, so that none overlap.
    """

    def __init__(self, window: int, by_close: Sequence[CloseOutcomes]) -> None:
        self._window = window
        # A flag for each close on record that counts, from the key's first to the last.
        self._flags: dict[OutcomeKey, bytearray] = {}
        counted = [outcomes for outcomes in by_close if outcomes.number % outcomes.horizon == 0]
        for start in range(0, len(counted), _CLOSES_AT_ONCE):
            self._extend(counted[start : start + _CLOSES_AT_ONCE])

    def add(self, by_close: Sequence[CloseOutcomes]) -> None:
        """Counts the last of these closes, and forgets those before the first."""
        first, last = by_close[0], by_close[-1]
        if last.number % last.horizon == 0:
            self._extend([last])
        on_record = last.number // last.horizon - (first.number - 1) // last.horizon
        for key, flags in list(self._flags.items()):
            del flags[: max(0, len(flags) - on_record)]
            if _PASSED not in flags and _EXCEPTION not in flags:
                del self._flags[key]

    def _extend(self, closes: Sequence[CloseOutcomes]) -> None:
        layouts = {(each.books, each.methods, each.confidences): each for each in closes}
        keys = list({*self._flags, *(key for each in layouts.values() for key in each.cells())})
        values, skipped = aligned(closes, keys)
        var, pnl = values[..., 0], values[..., 2]
        flags = np.select([skipped, np.isnan(var + pnl), -pnl > var], [_SKIPPED, _UNKNOWN, _EXCEPTION], _PASSED)
        for key, own in zip(keys, flags.astype(np.uint8).T, strict=True):
            self._flags.setdefault(key, bytearray()).extend(own.tobytes())

    def of(self, key: OutcomeKey) -> tuple[int, int, Zone | None]:
        """The exceptions, the observations and the zone."""
        flags = self._flags.get(key, b"").replace(bytes([_SKIPPED]), b"")[-self._window :]
        exceptions, observations = flags.count(_EXCEPTION), len(flags) - flags.count(_UNKNOWN)
        return exceptions, observations, zone(exceptions, observations, key[2]) if observations else None
