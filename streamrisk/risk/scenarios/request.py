"""What a method is given to make its scenarios from, and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamrisk.model.arrays import FloatArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.methods import RiskSettings
from streamrisk.model.results import Unavailable
from streamrisk.risk.instruments.layout import InstrumentLayout
from streamrisk.risk.instruments.tables import IN_FULL
from streamrisk.risk.market.history import FullHistory
from streamrisk.risk.market.window import Market
from streamrisk.risk.scenarios.covariance import Correlation
from streamrisk.risk.scenarios.shocks import FactorShocks
from streamrisk.risk.scenarios.simulator import Simulator


@dataclass(frozen=True)
class ScenarioRequest:
    risk: RiskSettings
    calendar: Calendar
    layout: InstrumentLayout
    window_shocks: FactorShocks
    market: Market
    history: Callable[[], FullHistory]
    correlation: Correlation | None  # a table that the settings give in place of the estimate
    simulator: Simulator  # each method has its own, which is kept from one close to the next


class SubBarColumns(NamedTuple):
    """Describes the columns that follow the bars in the adaptive method's matrix."""

    fixings: int
    coverage: FloatArray  # by factor: the share of its latest bars that have sub-bars to rely on
    activity: FloatArray  # by factor: the share of those sub-bars in which its price has changed
    elapsed: FloatArray  # by column: the share of its bar that has passed, or 0 at a fixing without prices


class ScenarioMatrix(NamedTuple):
    matrix: FloatArray  # the layout's rows × scenarios
    source: FactorShocks  # the bars that the scenarios were made from
    gaps: Mapping[int, Unavailable]  # by factor row: why the books that depend on it have no figure
    use: int = IN_FULL  # how a scenario is valued
    needs_bars: bool = True  # False where the settings give every parameter
    sub_bars: SubBarColumns | None = None


def matrix_of(layout: InstrumentLayout, shocks: FloatArray, *, linear: bool = False) -> FloatArray:
    """A scenario matrix from the factors' shocks."""
    if layout.rows == len(shocks):
        return np.ascontiguousarray(shocks)
    matrix = np.empty((layout.rows, shocks.shape[1]))
    matrix[: len(shocks)] = shocks
    return layout.derive(matrix, linear=linear)
