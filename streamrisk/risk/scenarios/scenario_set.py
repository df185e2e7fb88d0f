"""One method's scenarios for the instruments that are held."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from streamrisk.model.arrays import FloatArray, RecordArray
from streamrisk.model.results import Unavailable
from streamrisk.risk.instruments.layout import InstrumentLayout
from streamrisk.risk.measures.adaptive import TRAILING, VOLATILITY_IN_MOVE
from streamrisk.risk.measures.adaptive_bounds import bar_squares, largest_move_size, largest_moves
from streamrisk.risk.measures.estimators import ELLIPTICAL
from streamrisk.risk.scenarios.request import SubBarColumns
from streamrisk.risk.scenarios.shocks import FactorShocks


@dataclass(frozen=True)
class ScenarioSet:
    matrix: FloatArray  # the layout's rows × scenarios; zero for a factor in `gaps`
    use: int  # how a scenario is valued: `IN_FULL`, `BY_DELTA` or `BY_DELTA_GAMMA`
    estimators: RecordArray  # by confidence level
    unavailable: tuple[Unavailable | None, ...]  # by confidence level: why no book has a figure
    gaps: Mapping[int, Unavailable]  # by factor row: why the books that depend on it have none
    proxied: tuple[int, ...]  # the rows of the factors whose history comes partly from a proxy
    observations: int
    sub_bars: SubBarColumns | None = None  # given for the adaptive method

    @property
    def scenarios(self) -> int:
        return int(self.matrix.shape[1])

    @property
    def width(self) -> int:
        """The length of a book's P&L vector. The adaptive method's ends with the open bar and the book's weights."""
        return self.scenarios + (self.sub_bars.fixings + TRAILING if self.sub_bars else 0)

    @cached_property
    def move_sizes(self) -> FloatArray:
        """The size of the move that one unit of money makes on each row, as `estimators.figures` measures a move."""
        if not self.sub_bars:
            return self.max_shocks
        return np.asarray(largest_moves(*self.squares) @ [1, VOLATILITY_IN_MOVE, 0])

    @cached_property
    def in_single_precision(self) -> NDArray[np.float32]:
        return self.matrix.astype(np.float32)

    @cached_property
    def squares(self) -> tuple[FloatArray, FloatArray]:
        """The adaptive method's `bar_squares`."""
        assert self.sub_bars is not None
        return bar_squares(self.matrix, self.observations, self.sub_bars.fixings)

    @property
    def largest_move_size(self) -> float:
        """The same for a move of which it is known only that no scenario's P&L changes by more than one."""
        if not self.sub_bars:
            return 1.0
        return largest_move_size(self.sub_bars.fixings if self.scenarios > self.observations else 0)

    @cached_property
    def max_shocks(self) -> FloatArray:
        """The most that one unit of money on each row can move the P&L of a scenario, or of an elliptical method."""
        matrix = self.matrix
        if self.estimators["kind"][0] == ELLIPTICAL:
            max_shocks = np.abs(matrix[:, 0]) + np.sqrt(np.einsum("ij,ij->i", matrix[:, 1:], matrix[:, 1:]))
        else:
            max_shocks = np.maximum(matrix.max(axis=1, initial=0), -matrix.min(axis=1, initial=0))
        return np.asarray(max_shocks)


@dataclass(frozen=True)
class RiskModel:
    """All the scenario sets, valid until the next close. Their keys are methods, or come from the functions below."""

    layout: InstrumentLayout
    window_shocks: FactorShocks
    scenario_sets: Mapping[str, ScenarioSet]
    exclude: bool  # whether a book's figure leaves out the positions that lack history


def stress_key(name: str) -> str:
    return f"stress {name}"


def horizon_key(method: str, horizon: int) -> str:
    """For a horizon other than that of the settings."""
    return f"{method} over {horizon} bars"
