"""The table of VaR methods. docs/extending.md says how to add one."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from streamrisk.model.arrays import RecordArray
from streamrisk.model.methods import Method, RiskSettings
from streamrisk.risk.measures.estimators import (
    ADAPTIVE,
    AGE_WEIGHTED,
    CORNISH_FISHER,
    ELLIPTICAL,
    FILTERED,
    RANKED,
    fewest_scenarios,
    ranking,
)
from streamrisk.risk.measures.moments import unit_figures
from streamrisk.risk.scenarios.adaptive import adaptive_scenarios
from streamrisk.risk.scenarios.historical import (
    bootstrap_scenarios,
    overlapping_scenarios,
    stress_window_scenarios,
    window_scenarios,
)
from streamrisk.risk.scenarios.montecarlo import delta_gamma_scenarios, monte_carlo_scenarios
from streamrisk.risk.scenarios.parametric import parametric_scenarios
from streamrisk.risk.scenarios.request import ScenarioMatrix, ScenarioRequest

# The methods that need only a covariance or moments accept this few bars, whatever the confidence level.
FEWEST_FOR_COVARIANCE = 20


def _bars_for_tail(confidence: float, risk: RiskSettings) -> int:
    return fewest_scenarios(confidence)


def _bars_for_overlapping_tail(confidence: float, risk: RiskSettings) -> int:
    return fewest_scenarios(confidence) + risk.horizon - 1


def _bars_for_moments(confidence: float, risk: RiskSettings) -> int:
    return FEWEST_FOR_COVARIANCE


def _bars_for_covariance(confidence: float, risk: RiskSettings) -> int:
    return min(FEWEST_FOR_COVARIANCE, risk.window)


@dataclass(frozen=True)
class MethodSpec:
    scenarios: Callable[[ScenarioRequest], ScenarioMatrix]
    estimator: int  # how VaR and ES are read from a book's P&L in those scenarios
    fewest_bars: Callable[[float, RiskSettings], int]  # the fewest bars that the method needs at a confidence level
    spans_horizon: bool = False  # whether the scenarios cover the horizon; if not, figures are scaled by √horizon
    is_simulated: bool = False  # whether there are `risk.simulations` random scenarios
    has_fat_tails: bool = False  # whether it uses Student t in place of the normal distribution
    needs_gamma: bool = False

    @property
    def uses_window_bars(self) -> bool:
        """Whether the scenarios are the window's own bars, unchanged."""
        return self.scenarios is window_scenarios

    @property
    def uses_stress_window(self) -> bool:
        return self.scenarios is stress_window_scenarios

    @property
    def uses_covariance(self) -> bool:
        return self.fewest_bars is _bars_for_covariance

    def degrees_of_freedom(self, risk: RiskSettings) -> float:
        """Infinite for the normal distribution."""
        return risk.degrees_of_freedom if self.has_fat_tails else math.inf


METHODS: Mapping[Method, MethodSpec] = {
    "historical": MethodSpec(window_scenarios, RANKED, _bars_for_tail),
    "filtered": MethodSpec(window_scenarios, FILTERED, _bars_for_tail),
    "adaptive": MethodSpec(adaptive_scenarios, ADAPTIVE, _bars_for_tail),
    "age-weighted": MethodSpec(window_scenarios, AGE_WEIGHTED, _bars_for_tail),
    "cornish-fisher": MethodSpec(window_scenarios, CORNISH_FISHER, _bars_for_moments),
    "stressed": MethodSpec(stress_window_scenarios, RANKED, _bars_for_tail),
    "overlapping": MethodSpec(overlapping_scenarios, RANKED, _bars_for_overlapping_tail, spans_horizon=True),
    "bootstrap": MethodSpec(bootstrap_scenarios, RANKED, _bars_for_moments, spans_horizon=True, is_simulated=True),
    "parametric": MethodSpec(parametric_scenarios, ELLIPTICAL, _bars_for_covariance, spans_horizon=True),
    "student-t": MethodSpec(
        parametric_scenarios, ELLIPTICAL, _bars_for_covariance, spans_horizon=True, has_fat_tails=True
    ),
    "monte-carlo": MethodSpec(
        monte_carlo_scenarios, RANKED, _bars_for_covariance, spans_horizon=True, is_simulated=True
    ),
    "delta-gamma": MethodSpec(
        delta_gamma_scenarios, RANKED, _bars_for_covariance, spans_horizon=True, is_simulated=True, needs_gamma=True
    ),
}


def estimators_of(method: Method, scenarios: int, risk: RiskSettings) -> RecordArray:
    """The method's estimator for each of the settings' confidence levels."""
    spec, estimators = METHODS[method], ranking(scenarios, risk.confidence, risk.quantile)
    estimators["kind"], estimators["bars"] = spec.estimator, scenarios
    estimators["decay"] = risk.age_decay if spec.estimator == AGE_WEIGHTED else risk.decay
    if spec.is_simulated:
        estimators["band"] = np.ceil(2 * np.sqrt(estimators["mass"]))
    if not spec.spans_horizon:
        estimators["scale"] = math.sqrt(risk.horizon)
    if spec.estimator in (ELLIPTICAL, CORNISH_FISHER):
        factors = np.array([unit_figures(alpha, spec.degrees_of_freedom(risk)) for alpha in estimators["alpha"]])
        estimators["var_factor"], estimators["es_factor"] = factors.T
        estimators["mean_weight"] = risk.horizon if (risk.mean, risk.reference) == ("sample", "zero") else 0
    else:
        estimators["centred"] = risk.reference == "expected"
    return estimators
