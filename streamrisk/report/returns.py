"""One symbol's prices and returns, as the HTML report draws them."""

from dataclasses import dataclass

import numpy as np

from streamrisk.model.arrays import FloatArray
from streamrisk.model.history import History
from streamrisk.risk.measures.describe import Description, describe_history

_BINS = 60
# The height in SVG units, which the page stretches to fit.
HEIGHT = 100


@dataclass(frozen=True)
class Returns:
    """`bins` and `normal` are SVG paths, one unit wide for each bin. `rebased` is None where a ratio means nothing."""

    statistics: Description
    rebased: FloatArray | None
    bins: str = ""
    normal: str = ""
    width: int = _BINS


def returns_of(history: History, symbol: str) -> Returns:
    column = history.prices[:, history.symbols.index(symbol)]
    _, found = describe_history(History(history.closes, (symbol,), column[:, None]), 0.95, logs=False)
    prices, relative = column[np.isfinite(column)], found.series == "returns"
    rebased = column / prices[0] if relative and len(prices) else None
    if not found.standard_deviation or found.skewness is None:
        return Returns(found, rebased)
    counts, edges = np.histogram(np.diff(prices) / (prices[:-1] if relative else 1), _BINS)
    # Counts are drawn on a square-root scale. On a linear one, the rare large moves that matter most would not show.
    scale = HEIGHT / np.sqrt(counts.max()) / 1.1
    bins = "".join(f"V{HEIGHT - scale * np.sqrt(count):.1f}h1" for count in counts)
    places = np.linspace(0, _BINS, 2 * _BINS + 1)
    step = (edges[1] - edges[0]) / found.standard_deviation
    scores = (edges[0] - found.mean) / found.standard_deviation + step * places
    expected = found.count * step * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
    points = (f"{x:g},{HEIGHT - scale * np.sqrt(count):.1f}" for x, count in zip(places, expected, strict=True))
    return Returns(found, rebased, f"M0,{HEIGHT}{bins}V{HEIGHT}z", f"M{' '.join(points)}")
