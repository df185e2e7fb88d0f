"""An event-driven market-risk monitor. The names in `__all__` are its Python API."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from streamrisk.api import (
        Monitor,
        allocate,
        backtest_history,
        cfar,
        describe,
        replay,
        sensitivities,
        stress,
        var,
        whatif,
    )
    from streamrisk.model.errors import InputError
    from streamrisk.risk.measures.estimators import expected_shortfall, value_at_risk
else:

    def __getattr__(name: str) -> object:
        """Loads the API on first use, so that the command line starts at once."""
        if name not in __all__:
            raise AttributeError(f"module 'streamrisk' has no attribute {name!r}")
        return getattr(import_module(_HOMES.get(name, "streamrisk.api")), name)

    def __dir__() -> list[str]:
        return list(__all__)


__all__ = [
    "InputError",
    "Monitor",
    "allocate",
    "backtest_history",
    "cfar",
    "describe",
    "expected_shortfall",
    "replay",
    "sensitivities",
    "stress",
    "value_at_risk",
    "var",
    "whatif",
]
_HOMES = {
    "InputError": "streamrisk.model.errors",
    "expected_shortfall": "streamrisk.risk.measures.estimators",
    "value_at_risk": "streamrisk.risk.measures.estimators",
}
