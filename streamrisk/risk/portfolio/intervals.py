"""How far a bootstrapped VaR could be from the truth, given that the window is itself only a sample."""

from dataclasses import replace

import numpy as np

from streamrisk.model.arrays import FloatArray
from streamrisk.model.methods import RiskSettings
from streamrisk.risk.measures.estimators import fewest_scenarios
from streamrisk.risk.portfolio.valuation import Valuation
from streamrisk.risk.scenarios.historical import compound
from streamrisk.risk.scenarios.methods import estimators_of
from streamrisk.risk.scenarios.request import matrix_of
from streamrisk.risk.scenarios.simulator import random_stream

_WINDOWS = 200
_PATHS_IN_TAIL = 20


def intervals(valuation: Valuation, risk: RiskSettings) -> FloatArray:
    """Nodes × confidence levels × (low, high): the middle 95% of the VaRs of resampled windows."""
    risk_model, window_shocks = valuation.risk_model, valuation.risk_model.window_shocks
    paths = min(risk.simulations, _PATHS_IN_TAIL * fewest_scenarios(max(risk.confidence)))
    estimators, random = estimators_of("bootstrap", paths, risk), random_stream(risk.seed, "bootstrap interval")
    found = []
    for _ in range(_WINDOWS):
        other = replace(
            window_shocks, shocks=window_shocks.shocks[:, random.integers(len(window_shocks), size=len(window_shocks))]
        )
        matrix = matrix_of(risk_model.layout, compound(other, risk.horizon, paths, random))
        scenario_sets = {
            "bootstrap": replace(risk_model.scenario_sets["bootstrap"], matrix=matrix, estimators=estimators)
        }
        again = Valuation(replace(risk_model, scenario_sets=scenario_sets), valuation.tree, valuation.market)
        found.append(again.figures("bootstrap")[:, :, 0])
    return np.moveaxis(np.quantile(found, (0.025, 0.975), axis=0), 0, -1)
