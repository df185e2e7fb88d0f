"""One method's scenarios for the instruments that are held."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamrisk.model.arrays import FloatArray, RecordArray
from streamrisk.model.results import Unavailable
from streamrisk.risk.instruments.layout import InstrumentLayout
from streamrisk.risk.measures.estimators import ELLIPTICAL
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

    @property
    def scenarios(self) -> int:
        return int(self.matrix.shape[1])

    @cached_property
    def max_shocks(self) -> FloatArray:
        """The most that one unit of money on each row can move the P&L, as `estimators.figures` measures a move."""
        matrix = self.matrix
        if self.estimators["kind"][0] == ELLIPTICAL:
            max_shocks = np.abs(matrix[:, 0]) + np.sqrt(np.einsum("ij,ij->i", matrix[:, 1:], matrix[:, 1:]))
        else:
            max_shocks = np.maximum(matrix.max(axis=1, initial=0), -matrix.min(axis=1, initial=0))
        return np.asarray(max_shocks)


@dataclass(frozen=True)
class RiskModel:
    """All the scenario sets, valid until the next close. Their keys are method names and `stress_key` results."""

    layout: InstrumentLayout
    window_shocks: FactorShocks
    scenario_sets: Mapping[str, ScenarioSet]
    exclude: bool  # whether a book's figure leaves out the positions that lack history


def stress_key(name: str) -> str:
    return f"stress {name}"
