"""Correlated spot prices along paths through future dates."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from streamrisk.model.arrays import FloatArray
from streamrisk.model.flows import SpotDistribution
from streamrisk.risk.scenarios.montecarlo import generator


def brownian_paths(loadings: FloatArray, years: Iterable[float], paths: int, seed: int) -> Iterator[FloatArray]:
    """Symbols × paths at each of the rising `years`. `loadings` times its transpose is their correlation."""
    # The triangle has the same product, and needs one draw for each symbol rather than one for each driver.
    root = np.linalg.qr(loadings.T).R.T
    random, motion, now = generator(seed, "paths"), np.zeros((len(root), paths)), 0.0
    for then in years:
        motion = motion + math.sqrt(then - now) * root @ random.standard_normal((root.shape[1], paths))
        now = then
        yield motion


def spot_less_forward(
    motion: FloatArray, forward: float, volatility: float, years: float, distribution: SpotDistribution
) -> FloatArray:
    """On each path of one Brownian `motion`. Its mean is zero in either distribution."""
    if distribution == "normal":
        return abs(forward) * volatility * motion
    return forward * np.expm1(volatility * motion - volatility**2 * years / 2)
