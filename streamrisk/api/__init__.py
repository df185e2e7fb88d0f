"""The Python API. Each function does what the command of the same name does, and returns DataFrames.

A table is a DataFrame or a path, and positions may also map symbols to quantities. `config` is a settings file. Any
other keyword is a key of its `[risk]` section, such as `window=250`, or of its top level, such as `currency="EUR"` or
`limits=[{...}]`. Bad input raises `InputError`, and what a command would warn of is a `UserWarning`.
"""

from streamrisk.api.frames import WhatIf
from streamrisk.api.functions import (
    Backtest,
    Replay,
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
from streamrisk.api.monitor import Check, Monitor

__all__ = [
    "Backtest",
    "Check",
    "Monitor",
    "Replay",
    "WhatIf",
    "allocate",
    "backtest_history",
    "cfar",
    "describe",
    "replay",
    "sensitivities",
    "stress",
    "var",
    "whatif",
]
