"""Computes cash-flow-at-risk from a flows file and an optional price history."""

from collections.abc import Iterator, Sequence
from datetime import date

import numpy as np
from msgspec.structs import replace

from streamrisk.analyses.queries import Warn
from streamrisk.engine.validation import too_few, too_large
from streamrisk.files.flows import read_flows
from streamrisk.files.formats.detect import Tabular
from streamrisk.files.prices.checks import check_history
from streamrisk.files.prices.history import read_prices
from streamrisk.model.arrays import FloatArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.model.flows import CashFlowRisk, Flow, FlowOptions, SpotDistribution
from streamrisk.model.methods import RiskSettings
from streamrisk.model.settings import Settings
from streamrisk.model.times import DAY
from streamrisk.risk.cashflow import cash_flow_at_risk, correlation_loadings, volatilities
from streamrisk.risk.market.history import FilledHistory
from streamrisk.risk.scenarios.covariance import Correlation
from streamrisk.risk.scenarios.methods import FEWEST_FOR_COVARIANCE


def assess_flows(
    source: Tabular, prices: Sequence[Tabular], settings: Settings, options: FlowOptions, warn: Warn
) -> list[CashFlowRisk]:
    """Without `prices`, it uses the history in the settings. `warn` is called for each assumption that it makes."""
    risk = replace(settings.risk, methods=("monte-carlo",), simulations=options.simulations, reference="zero")
    today = options.as_of or date.today()
    read = read_flows(source, settings.files, today, options.period)
    if read.dated and options.as_of is None:
        warn(f"Dates count from today, {today}. --as-of sets another day.")
    for message in (*read.warnings, *_disagreements(read.flows)):
        warn(message)
    symbols = sorted({flow.symbol for flow in read.flows} - {""})
    _check(read.flows, symbols, risk, options.distribution)

    logs, frequency = _log_returns(prices or settings.history, symbols, settings, options.as_of, warn)
    # Treasuries often keep monthly prices, which 252 bars a year would make over four times as volatile.
    if risk.bars_per_year == RiskSettings().bars_per_year and not 0.8 < frequency / risk.bars_per_year < 1.25:
        warn(
            f"The prices have {frequency:,.0f} bars a year, and are scaled by that. --bars-per-year sets another count."
        )
        risk = replace(risk, bars_per_year=frequency)
    flows = list(_with_volatilities(read.flows, symbols, logs, risk))
    moving = sorted({flow.symbol for flow in flows if flow.volatility and flow.exposed})
    loadings = _loadings(moving, logs[[symbols.index(symbol) for symbol in moving]], risk, warn)
    return cash_flow_at_risk(flows, moving, loadings, risk, options.distribution)


def _check(flows: Sequence[Flow], symbols: list[str], risk: RiskSettings, distribution: SpotDistribution) -> None:
    if fault := too_few(risk):
        raise InputError(fault[1])
    if excess := too_large(0, len(symbols), risk):
        raise InputError(excess)
    for symbol in risk.volatility if isinstance(risk.volatility, dict) else ():
        if symbol not in symbols:
            raise InputError(f'"{symbol}" is given a volatility, but has no flow.{did_you_mean(symbol, symbols)}')
    for flow in flows:
        if flow.symbol and flow.forward <= 0 and distribution == "lognormal":
            cure = "A cost has a negative quantity. For a price below zero, use --distribution normal."
            raise InputError(f"A lognormal price needs a forward above 0. {cure}", flow.place)


def _disagreements(flows: Sequence[Flow]) -> Iterator[str]:
    firsts: dict[tuple[str, float], Flow] = {}
    told = {""}
    for flow in flows:
        first = firsts.setdefault((flow.symbol, flow.years), flow)
        differs = first.forward != flow.forward or len({first.volatility, flow.volatility} - {None}) > 1
        if differs and flow.symbol not in told:
            told.add(flow.symbol)
            yield (
                f'{flow.place}: "{flow.symbol}" has another forward or volatility for this date at {first.place}. '
                "Each row is simulated with its own, so they do not net in full. A contract's price is a hedge_price."
            )


def _log_returns(
    prices: Sequence[Tabular], symbols: list[str], settings: Settings, as_of: date | None, warn: Warn
) -> tuple[FloatArray, float]:
    """Returns the log returns, as symbols × bars, and the number of bars in a year.

    It keeps the bars of the window in which every priced symbol has a return. A symbol without prices has zeros.
    """
    calendar, size = Calendar(settings.clock), settings.risk.window
    read = read_prices(prices, calendar, settings.files, symbols)
    history = read.history if as_of is None else read.history.until(calendar.close_on(as_of))
    closes = FilledHistory(history, symbols)
    priced = [symbol for symbol in symbols if symbol in closes.columns]
    if not priced:
        return np.zeros((len(symbols), 0)), settings.risk.bars_per_year
    for note in (*read.notes, *check_history(history, calendar, set(priced))):
        if note.symbol in ("", *priced):
            warn(note.message)
    returns = closes.window(len(closes), size).returns[:, [closes.columns[symbol] for symbol in priced]]
    returns = returns[np.isfinite(returns).all(axis=1)]
    if len(returns) < (fewest := min(size, FEWEST_FOR_COVARIANCE)):
        raise InputError(f"The prices share {len(returns)} returns, and an estimate needs {fewest}. Add history.")
    if len(returns) < size:
        warn(f"The prices share {len(returns)} returns, fewer than the window of {size}. The estimates use those.")
    logs = np.zeros((len(symbols), len(returns)))
    logs[[symbols.index(symbol) for symbol in priced]] = np.log1p(returns).T
    times = closes.closes[-size - 1 :]
    return logs, (len(times) - 1) * 365.25 * DAY / int(times[-1] - times[0])


def _with_volatilities(
    flows: Sequence[Flow], symbols: list[str], logs: FloatArray, risk: RiskSettings
) -> Iterator[Flow]:
    """Fills each blank volatility from the symbol's nearest flow, or else the settings, or else the price history."""
    stated: dict[str, dict[float, float]] = {}
    for flow in flows:
        if flow.volatility is not None:
            stated.setdefault(flow.symbol, {}).setdefault(flow.years, flow.volatility)
    others = dict(zip(symbols, volatilities(logs, symbols, risk).tolist(), strict=True))
    given = risk.volatility if isinstance(risk.volatility, dict) else () if risk.volatility is None else symbols
    for flow in flows:
        if flow.volatility is not None or not flow.symbol:
            yield flow
        elif own := stated.get(flow.symbol):
            yield replace(flow, volatility=own[min(own, key=lambda years: (abs(years - flow.years), years))])
        elif others[flow.symbol] or flow.symbol in given or not flow.exposed:
            yield replace(flow, volatility=others[flow.symbol])
        else:
            cure = "Give it in a column volatility or with --volatility, or give its prices with --history."
            raise InputError(f'"{flow.symbol}" has no volatility. {cure}', flow.place)


def _loadings(symbols: list[str], logs: FloatArray, risk: RiskSettings, warn: Warn) -> FloatArray:
    given = Correlation.of(risk.correlation) if isinstance(risk.correlation, dict) else None
    if given and given.repaired_by:
        warn(given.warning)
    unknown = [symbol for symbol, series in zip(symbols, logs, strict=True) if not series.any()]
    if risk.correlation is None and len(symbols) > 1 and unknown:
        others = "of each other" if len(unknown) == len(symbols) else "of every other symbol"
        warn(
            f"No correlation is known for {', '.join(unknown)}: assumed independent {others} (correlation 0). "
            "That understates the risk of flows that fall together. Give --correlation, or prices with --history."
        )
    return correlation_loadings(logs, symbols, risk, given)
