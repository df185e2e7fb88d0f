"""The Python API. Each function does what the command of the same name does, and returns DataFrames.

A table is a DataFrame or a path, and positions may also map symbols to quantities. `config` is a settings file. Any
other keyword is a key of its `[risk]` section, such as `window=250`, or of its top level, such as `currency="EUR"` or
`limits=[{...}]`. Bad input raises `InputError`, and what a command would warn of is a `UserWarning`.
"""

import inspect
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import date, datetime
from itertools import chain, count, takewhile
from pathlib import Path
from traceback import walk_stack
from typing import Any, Literal, NamedTuple, TypeAlias

import msgspec
import numpy as np
import pandas as pd
from msgspec import structs

from streamrisk.analyses import queries
from streamrisk.analyses.backtests import from_history, intraday_from_history
from streamrisk.analyses.cashflow import assess_flows
from streamrisk.analyses.replay import LocalSession, read_events, unreadable_instruction
from streamrisk.files.config.convert import convert
from streamrisk.files.config.settings import load_settings
from streamrisk.files.formats.detect import Tabular
from streamrisk.files.setup import read_setup
from streamrisk.model import results as r
from streamrisk.model.books import DEFAULT_BOOK
from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.model.events import Instruction
from streamrisk.model.flows import FLOW_SETTINGS, CashFlowRisk, FlowOptions
from streamrisk.model.instruments import Instrument, Position
from streamrisk.model.methods import RiskSettings
from streamrisk.model.records import Alert, LimitAlert, Outcome
from streamrisk.model.settings import Settings
from streamrisk.model.setup import Setup
from streamrisk.report.frames import frame_of, nested_frame, series_frame
from streamrisk.risk.measures.describe import Description
from streamrisk.wire.instructions import decode_instructions

Prices: TypeAlias = "Tabular | Sequence[Tabular] | None"
Positions: TypeAlias = "Tabular | Mapping[str, float] | None"
Events: TypeAlias = "str | Path | pd.DataFrame | Iterable[Mapping[str, Any]]"


class WhatIf(NamedTuple):
    before: pd.DataFrame
    risk: pd.DataFrame
    limits: pd.DataFrame
    cuts: pd.DataFrame


class Backtest(NamedTuple):
    scores: pd.DataFrame
    series: pd.DataFrame


class Replay(NamedTuple):
    alerts: pd.DataFrame
    outcomes: pd.DataFrame
    risk: pd.DataFrame


def var(prices: Prices = None, positions: Positions = None, *, book: str | None = None, **given: Any) -> pd.DataFrame:
    """VaR and ES at the last close: a row for each book, method and confidence level."""
    view = queries.risk_view(_setup(prices, positions, **given), _renamed(given), _warn)
    return frame_of(queries.risk(view, book, _warn), r.RiskRow)


def sensitivities(prices: Prices = None, positions: Positions = None, **given: Any) -> pd.DataFrame:
    """Each book's value, exposure, delta, gamma, vega, DV01 and beta."""
    return frame_of(queries.sensitivities(_setup(prices, positions, **given), None, _warn), r.BookRow)


def allocate(
    prices: Prices = None,
    positions: Positions = None,
    *,
    book: str | None = None,
    by: str = "position",
    **given: Any,
) -> pd.DataFrame:
    """The Euler allocation of ES and VaR `by` position, book or a column of the instruments, largest first."""
    view = queries.risk_view(_setup(prices, positions, **given), _renamed(given), _warn)
    return frame_of(queries.allocation(view, book, by, _warn), r.Contribution)


def whatif(prices: Prices = None, positions: Positions = None, trades: Positions = None, **given: Any) -> WhatIf:
    """The figures before and after `trades`, which are laid out like positions, with limit states and cuts."""
    setup = _setup(prices, positions, **given)
    return _whatif(queries.whatif(setup, queries.read_trades(trades, setup.settings.files), _warn))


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
    rows = queries.stress(_setup(prices, positions, **given), more, book, worst, _warn)
    return frame_of(rows, queries.ScenarioLoss)


def backtest_history(
    prices: Prices = None, positions: Positions = None, *, intraday: bool = False, **given: Any
) -> Backtest:
    """Tests the forecast at each close of the history against what followed, or with `intraday` at each sub-bar."""
    setup, chosen = _setup(prices, positions, **given), _renamed(given)
    data = intraday_from_history(setup, chosen, None) if intraday else from_history(setup, chosen, None, full=False)
    for warning in data.warnings:
        _warn(warning)
    return Backtest(nested_frame(data.rows), series_frame(data.record))


def cfar(flows: Tabular, prices: Prices = None, *, config: str | Path | None = None, **given: Any) -> pd.DataFrame:
    """Cash-flow-at-risk by period and in total. It also takes `distribution`, `period`, `as_of` and `simulations`."""
    own = {key: given.pop(key) for key in FlowOptions.__struct_fields__ if key in given}
    settings, _ = _settings(config, given, [*FLOW_SETTINGS, *FlowOptions.__struct_fields__, "files", "clock"])
    rows = assess_flows(flows, _tables(prices), settings, convert(own, FlowOptions, lambda _: ""), _warn)
    return frame_of(rows, CashFlowRisk)


def describe(
    prices: Prices = None, *, confidence: float = 0.95, returns: Literal["simple", "log"] = "simple", **given: Any
) -> pd.DataFrame:
    """Statistics of each symbol's prices and returns, indexed by `symbol` and `series`."""
    setup = _setup(prices, None, need_positions=False, returns=returns, **given)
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
    setup = _setup(prices, positions, **given)
    session = LocalSession(setup, _warn)
    records = list(chain.from_iterable(session.replay(_tables(ticks), _replayed(events, setup))))
    snapshot = session.sum_up()
    return Replay(_alerts(records), _outcomes(records), frame_of(snapshot.risk, r.RiskRow))


class Monitor:
    """The live engine in this process, with no store, server or alert delivery.

    The methods that feed it return the alerts that they caused.
    """

    def __init__(self, prices: Prices = None, positions: Positions = None, **given: Any) -> None:
        setup = _setup(prices, positions, **given)
        self._session, self._options, self._ids = LocalSession(setup, _warn), setup.settings.files, count(1)
        self._records = self._session.apply()

    def tick(self, timestamp: str | datetime, symbol: str, price: float) -> pd.DataFrame:
        """Applies one tick. For many ticks, `ticks` is much faster."""
        return self.ticks(pd.DataFrame({"timestamp": [timestamp], "symbol": [symbol], "price": [price]}))

    def ticks(self, ticks: "Tabular | Sequence[Tabular]") -> pd.DataFrame:
        """Applies a table of ticks. A bar closes once two ticks lie past its close."""
        return self._keep(chain.from_iterable(self._session.play(_tables(ticks))))

    def trade(
        self, symbol: str, quantity: float, *, book: str = DEFAULT_BOOK, price: float | None = None
    ) -> pd.DataFrame:
        """A sale has a negative quantity. Without a `price`, the trade is done at the current market price."""
        book = queries.book_of(Position(book, symbol, quantity), self._session.engine.view().book_names, _warn)
        return self.send({"type": "trade", "book": book, "symbol": symbol, "quantity": quantity, "price": price})

    def send(self, event: Mapping[str, Any]) -> pd.DataFrame:
        """Applies any instruction that the HTTP API takes, such as a split or a new limit. It needs no `id`."""
        (instruction,) = _instructions([{"id": f"notebook-{next(self._ids)}", **event}])
        instruction = self._session.localised(instruction)
        if refusal := self._session.engine.refusal(instruction):
            raise refusal
        return self._keep(self._session.apply(instruction))

    def reset_drawdown(self, rule: str, book: str, *, user: str = "", comment: str = "") -> pd.DataFrame:
        """Measures the book's drawdown from its present P&L. `rule` is the limit's id, as `limits` gives it."""
        return self.send({"type": "reset-drawdown", "rule": rule, "book": book, "user": user, "comment": comment})

    def positions(self) -> pd.DataFrame:
        """What each book holds itself. Cash is under its currency's code."""
        return frame_of(self._session.engine.view().positions(), r.PositionRow)

    def trades(self) -> pd.DataFrame:
        """The trades that can still be amended or cancelled, in order of time."""
        return frame_of(self._session.engine.view().trades(), r.TradeRow)

    def instruments(self) -> pd.DataFrame:
        """The terms in force of each instrument that is listed or held."""
        return frame_of(self._session.engine.view().instruments(), Instrument)

    def risk(self, book: str | None = None) -> pd.DataFrame:
        return frame_of(self._session.engine.view().risk(book), r.RiskRow)

    def limits(self) -> pd.DataFrame:
        return frame_of(self._session.engine.view().limits(), r.LimitStatus)

    def allocate(self, book: str | None = None, *, by: str = "position") -> pd.DataFrame:
        return frame_of(queries.allocation(self._session.engine.view(), book, by, _warn), r.Contribution)

    def explain(self, book: str | None = None) -> pd.DataFrame:
        """The change of VaR since the last close, split into the window's roll, prices and trades."""
        return frame_of(self._session.engine.view().explain(book), r.VarChange)

    def whatif(self, trades: Positions = None) -> WhatIf:
        view, read = self._session.engine.view(), queries.read_trades(trades, self._options)
        return _whatif(view.whatif(queries.proposed(read, view.book_names, _warn)))

    def alerts(self) -> pd.DataFrame:
        """Returns all alerts so far, oldest first."""
        return _alerts(self._records)

    def outcomes(self) -> pd.DataFrame:
        return _outcomes(self._records)

    def _keep(self, records: Iterable[Alert | Outcome]) -> pd.DataFrame:
        start = len(self._records)
        self._records.extend(records)
        self._session.mention_set_aside()
        return _alerts(self._records[start:])


def _warn(message: str) -> None:
    """Attributes the warning to the caller's own line, however deep in the package it arose."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(inspect.currentframe()))
    depth = sum(1 for _ in takewhile(lambda name: name.startswith("streamrisk."), modules))
    warnings.warn(message, stacklevel=depth + 1)


def _renamed(given: Mapping[str, Any]) -> dict[str, Any]:
    return {"methods" if key == "method" else key: value for key, value in given.items()}


def _settings(
    config: str | Path | None, given: Mapping[str, Any], known: Collection[str]
) -> tuple[Settings, dict[str, str]]:
    overrides: dict[str, Any] = {}
    for key, value in _renamed(given).items():
        if key not in known:
            raise InputError(f'"{key}" is not a setting here.{did_you_mean(key, known)}', key=key)
        plain = value.to_dict() if isinstance(value, pd.DataFrame | pd.Series) else value
        if key in RiskSettings.__struct_fields__:
            overrides["risk"] = {**overrides.get("risk", {}), key: plain}
        else:
            overrides[key] = {**overrides.get(key, {}), **plain} if isinstance(plain, Mapping) else plain
    return load_settings(None if config is None else Path(config), overrides)


def _setup(
    prices: Prices,
    positions: Positions,
    *,
    instruments: "Tabular | None" = None,
    config: str | Path | None = None,
    as_of: str | date | None = None,
    need_positions: bool = True,
    **given: Any,
) -> Setup:
    known = [*RiskSettings.__struct_fields__, *Settings.__struct_fields__, "config", "as_of"]
    setup = read_setup(
        *_settings(config, given, known),
        prices=prices,
        positions=positions,
        instruments=instruments,
        as_of=as_of,
        need_positions=need_positions,
    )
    for warning in setup.warnings:
        _warn(warning)
    return setup


def _tables(given: Prices) -> "list[Tabular]":
    return [] if given is None else [given] if isinstance(given, str | Path | pd.DataFrame | pd.Series) else [*given]


def _replayed(events: Events, setup: Setup) -> list[Instruction]:
    return read_events(events, setup, _warn) if isinstance(events, str | Path) else _instructions(events)


def _instructions(events: "pd.DataFrame | Iterable[Mapping[str, Any]]") -> list[Instruction]:
    rows = [row.dropna().to_dict() for _, row in events.iterrows()] if isinstance(events, pd.DataFrame) else events
    instructions, faults = decode_instructions(msgspec.json.encode(list(rows), enc_hook=_plain))
    if faults:
        raise unreadable_instruction(faults[0], faults[0].payload)
    return instructions


def _plain(value: Any) -> object:
    """Converts pandas and numpy scalars to values that JSON can encode."""
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, np.generic):
        return value.item()
    raise InputError(f"An instruction cannot hold a {type(value).__name__}. Give text, a number or a time.")


def _whatif(result: r.WhatIfResult) -> WhatIf:
    before, after = frame_of(result.before, r.RiskRow), frame_of(result.risk, r.RiskRow)
    return WhatIf(before, after, frame_of(result.limits, r.LimitStatus), frame_of(result.cuts, r.Cut))


def _alerts(records: Iterable[Alert | Outcome]) -> pd.DataFrame:
    return frame_of((record for record in records if not isinstance(record, Outcome)), LimitAlert)


def _outcomes(records: Iterable[Alert | Outcome]) -> pd.DataFrame:
    outcomes = [record for record in records if isinstance(record, Outcome)]
    latest = {(outcome.book, outcome.date): outcome.revision for outcome in outcomes}
    marked = (structs.replace(each, superseded=each.revision < latest[each.book, each.date]) for each in outcomes)
    return frame_of(marked, Outcome)
