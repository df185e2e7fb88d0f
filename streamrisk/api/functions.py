"""The functions that do what the commands of the same names do."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pandas as pd

from streamrisk.analyses import queries
from streamrisk.analyses.backtests import from_history, intraday_from_history
from streamrisk.analyses.cashflow import assess_flows
from streamrisk.analyses.replay import LocalSession, read_events
from streamrisk.api.arguments import (
    Events,
    Positions,
    Prices,
    instructions_of,
    renamed,
    settings_of,
    setup_of,
    tables_of,
    warn,
)
from streamrisk.api.frames import WhatIf, alert_frame, outcome_frame, whatif_frames
from streamrisk.files.config.convert import convert
from streamrisk.files.formats.detect import Tabular
from streamrisk.model import results as r
from streamrisk.model.events import Instruction
from streamrisk.model.flows import FLOW_SETTINGS, CashFlowRisk, FlowOptions
from streamrisk.model.setup import Setup
from streamrisk.report.frames import frame_of, nested_frame, series_frame
from streamrisk.risk.measures.describe import Description


class Backtest(NamedTuple):
    scores: pd.DataFrame
    series: pd.DataFrame


class Replay(NamedTuple):
    alerts: pd.DataFrame
    outcomes: pd.DataFrame
    risk: pd.DataFrame


def var(prices: Prices = None, positions: Positions = None, *, book: str | None = None, **given: Any) -> pd.DataFrame:
    """VaR and ES at the last close: a row for each book, method and confidence level."""
    view = queries.risk_view(setup_of(prices, positions, **given), renamed(given), warn)
    return frame_of(queries.risk(view, book, warn), r.RiskRow)


def sensitivities(prices: Prices = None, positions: Positions = None, **given: Any) -> pd.DataFrame:
    """Each book's value, exposure, delta, gamma, vega, DV01 and beta."""
    return frame_of(queries.sensitivities(setup_of(prices, positions, **given), None, warn), r.BookRow)


def allocate(
    prices: Prices = None,
    positions: Positions = None,
    *,
    book: str | None = None,
    by: str = "position",
    **given: Any,
) -> pd.DataFrame:
    """The Euler allocation of ES and VaR `by` position, book or a column of the instruments, largest first."""
    view = queries.risk_view(setup_of(prices, positions, **given), renamed(given), warn)
    return frame_of(queries.allocation(view, book, by, warn), r.Contribution)


def whatif(prices: Prices = None, positions: Positions = None, trades: Positions = None, **given: Any) -> WhatIf:
    """The figures before and after `trades`, which are laid out like positions, with limit states and cuts."""
    setup = setup_of(prices, positions, **given)
    return whatif_frames(queries.whatif(setup, queries.read_trades(trades, setup.settings.files), warn))


def stress(
    prices: Prices = None,
    positions: Positions = None,
    scenarios: Iterable[Mapping[str, Any]] = (),
    *,
    book: str | None = None,
    worst: int = 5,
    **given: Any,
) -> pd.DataFrame:
    """Losses in the settings' scenarios, in `scenarios` of the same keys, and in each book's `worst` bars."""
    more = [scenarios] if isinstance(scenarios, Mapping) else scenarios
    rows = queries.stress(setup_of(prices, positions, **given), more, book, worst, warn)
    return frame_of(rows, queries.ScenarioLoss)


def backtest_history(
    prices: Prices = None, positions: Positions = None, *, intraday: bool = False, **given: Any
) -> Backtest:
    """Tests the forecast at each close of the history against what followed, or with `intraday` at each sub-bar."""
    setup, chosen = setup_of(prices, positions, **given), renamed(given)
    data = intraday_from_history(setup, chosen, None) if intraday else from_history(setup, chosen, None, full=False)
    for warning in data.warnings:
        warn(warning)
    return Backtest(nested_frame(data.rows), series_frame(data.record))


def cfar(flows: Tabular, prices: Prices = None, *, config: str | Path | None = None, **given: Any) -> pd.DataFrame:
    """Cash-flow-at-risk by period and in total. It also takes `distribution`, `period`, `as_of` and `simulations`."""
    own = {key: given.pop(key) for key in FlowOptions.__struct_fields__ if key in given}
    settings, _ = settings_of(config, given, [*FLOW_SETTINGS, *FlowOptions.__struct_fields__, "files", "clock"])
    rows = assess_flows(flows, tables_of(prices), settings, convert(own, FlowOptions, lambda _: ""), warn)
    return frame_of(rows, CashFlowRisk)


def describe(
    prices: Prices = None, *, confidence: float = 0.95, returns: Literal["simple", "log"] = "simple", **given: Any
) -> pd.DataFrame:
    """Statistics of each symbol's prices and returns, indexed by `symbol` and `series`."""
    setup = setup_of(prices, None, need_positions=False, returns=returns, **given)
    rows = queries.descriptions(setup, confidence, logs=setup.settings.risk.returns == "log")
    return frame_of(rows, Description).set_index(["symbol", "series"])


def replay(
    ticks: "Tabular | Sequence[Tabular]",
    prices: Prices = None,
    positions: Positions = None,
    *,
    events: Events = (),
    **given: Any,
) -> Replay:
    """Runs `ticks` through the engine from the end of `prices`, with trades and other `events` merged in by time."""
    setup = setup_of(prices, positions, **given)
    session = LocalSession(setup, warn)
    records = list(chain.from_iterable(session.replay(tables_of(ticks), _replayed(events, setup))))
    snapshot = session.sum_up()
    return Replay(alert_frame(records), outcome_frame(records), frame_of(snapshot.risk, r.RiskRow))


def _replayed(events: Events, setup: Setup) -> list[Instruction]:
    return read_events(events, setup, warn) if isinstance(events, str | Path) else instructions_of(events)
