"""The checks that a set-up must pass before any figure is shown, and the warnings about it."""

from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np
from msgspec import json, structs

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.context import EngineContext
from streamrisk.engine.limits.rules import books_of
from streamrisk.model.books import matches
from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.model.instruments import Instrument
from streamrisk.model.limits import Limit
from streamrisk.model.methods import RiskSettings
from streamrisk.model.records import Stored
from streamrisk.model.setup import Setup
from streamrisk.model.size_limits import MAX_BOOKS, MAX_CELLS, MAX_SYMBOLS
from streamrisk.model.sub_bars import BARS_WITH_SUB_BARS, MOST_SUB_BARS
from streamrisk.model.times import MIN_TIME, duration, iso
from streamrisk.risk.instruments.kind import EXPIRED
from streamrisk.risk.instruments.reference_data import ReferenceData
from streamrisk.risk.measures.estimators import fewest_scenarios
from streamrisk.risk.portfolio.tree import nodes_of
from streamrisk.risk.portfolio.valuation import Valuation
from streamrisk.risk.scenarios.covariance import Correlation
from streamrisk.risk.scenarios.methods import METHODS

# A rate below this many percent was probably meant as a decimal.
_LIKELY_PERCENT, _LOSSES = 1.0, ("var", "es", "loss", "drawdown", "stress")
_LOW_PERCENT = 0.25


def too_large(books: int, symbols: int, risk: RiskSettings, tracked: int = 0) -> str | None:
    """Says which size limit is exceeded, if any. `symbols` counts the held factors; `tracked` counts all symbols."""
    if books > MAX_BOOKS:
        return f"{books:,} books, parents included, are over the limit of {MAX_BOOKS:,}. Merge some."
    if (most := max(symbols, tracked)) > MAX_SYMBOLS:
        return f"{most:,} symbols are over the limit of {MAX_SYMBOLS:,}. Leave out those that nobody holds."
    scenarios = max(risk.window, risk.simulations * any(METHODS[method].is_simulated for method in risk.methods))
    if "adaptive" in risk.methods:
        scenarios = max(scenarios, risk.window + MOST_SUB_BARS * min(risk.window, BARS_WITH_SUB_BARS))
    if max(books, symbols) * scenarios > MAX_CELLS:
        return (
            f"{scenarios:,} scenarios for {max(books, symbols):,} books or symbols are over the limit of "
            f"{MAX_CELLS:,} cells. Lower simulations or window."
        )
    return None


def too_few(risk: RiskSettings) -> tuple[str, str] | None:
    """Returns the setting's key and a message if the window or the simulations are too few for a figure."""
    level = max(risk.confidence)
    for method in risk.methods:
        spec = METHODS[method]
        if spec.is_simulated and risk.simulations < (fewest := fewest_scenarios(level)):
            cure = f"Raise simulations to {fewest} or lower the confidence."
            return "simulations", f"{risk.simulations} simulations are too few for confidence {level:g}. {cure}"
        if not spec.uses_stress_window and risk.window < (fewest := spec.fewest_bars(level, risk)):
            cure = f"Raise window to {fewest} or lower the confidence."
            return "window", f"A window of {risk.window} is too few observations for {method} at {level:g}. {cure}"
    return None


def too_few_for(limit: Limit, risk: RiskSettings) -> tuple[str, str] | None:
    """The same, over a limit's own horizon."""
    if not limit.horizon:
        return None
    return too_few(
        structs.replace(risk, horizon=limit.horizon, methods=(limit.method,), confidence=(limit.confidence,))
    )


def check_start(
    setup: Setup, stored: Stored, changes: ChangeSet, *, is_only_shard: bool, check_files: bool = True
) -> None:
    """Checks that a live engine can run on these settings and this store.

    A new store records the currency and the bar length, which cannot change afterwards.
    """
    settings, market = setup.settings, stored.get("market", {})
    if "bootstrap" in settings.risk.methods:
        message = '"bootstrap" is for the one-shot commands. Remove it from methods.'
        raise InputError(message, setup.places.get("risk.methods", ""))
    cure = "Change it back, or start a new store and keep this one for its logs."
    for key, value in (("currency", settings.currency), ("clock.bar", str(duration(settings.clock.bar)))):
        if key not in market:
            changes.write("market", key, value.encode())
        elif market[key].decode() != value:
            raise InputError(f"The store was made with another {key}. {cure}", setup.places.get(key, ""))
    # The files may hold a contract whose row they have dropped, or whose terms came as an instruction.
    rows = {symbol: json.decode(row, type=Instrument) for symbol, row in stored.get("instruments", {}).items()}
    more = [rows[symbol] for symbol in sorted(rows.keys() - {row.symbol for row in setup.instruments})]
    quoted = [*setup.history.symbols, *json.decode(market.get("quoted", b"[]"))]
    context = EngineContext.of(setup, ReferenceData((*setup.instruments, *more), settings.currency, quoted))
    if (close := int(market.get("close", MIN_TIME))) > MIN_TIME and not context.calendar.is_close(close):
        message = f"The store's last close, {iso(close)}, is no close of this [clock]. {cure}"
        raise InputError(message, setup.places.get("clock.close") or setup.places.get("clock", ""))
    check_counts(setup, context)
    # A trade may have given another shard the book that a limit names.
    books = [limit.book for limit in settings.limits] if stored and not is_only_shard else []
    if check_files:
        check_setup(setup, context, json.decode(market.get("symbols", b"[]")), [*stored.get("positions", ()), *books])


def unlisted_of(symbols: Iterable[str], reference: ReferenceData) -> str | None:
    """Why these symbols cannot be held under `strict_instruments`. Cash in the base currency needs no row."""
    for symbol in symbols:
        if symbol not in reference.listed and reference[symbol].type != "cash":
            hint = did_you_mean(symbol, reference.listed) or " Add its row, or send it as an instrument."
            return f'"{symbol}" is not a listed instrument, and strict_instruments is set.{hint}'
    return None


def check_counts(setup: Setup, context: EngineContext) -> None:
    if fault := too_few(context.risk):
        raise InputError(fault[1], setup.places.get(f"risk.{fault[0]}") or setup.places.get("risk.confidence", ""))
    for number, limit in enumerate(setup.settings.limits):
        if fault := too_few_for(limit, context.risk):
            raise InputError(fault[1], setup.places.get(f"limits.{number}.horizon", ""))


def check_setup(setup: Setup, context: EngineContext, known: Collection[str] = (), books: Collection[str] = ()) -> None:
    """Checks the sizes, books and symbols of a set-up. `known` and `books` are the symbols and books of a store.

    Without a history no symbol is checked, because the monitor will warm up from the feed.
    """
    places, risk = setup.places, context.risk
    nodes = dict.fromkeys(nodes_of({*books, *(position.book for position in setup.positions)}), 0)
    factors = context.reference.needs({position.symbol for position in setup.positions})
    if excess := too_large(len(nodes), len(factors), risk, len(setup.history.symbols)):
        raise InputError(excess, places.get("risk.simulations", "") if "cells" in excess else setup.settings.positions)
    for position in setup.positions if setup.settings.strict_instruments else ():
        if unlisted := unlisted_of([position.symbol], context.reference):
            raise InputError(unlisted, position.place)
    if isinstance(risk.correlation, dict):
        try:
            Correlation.of(risk.correlation)
        except InputError as error:
            raise InputError(error.message, places.get("risk.correlation", "")) from None
    for number, limit in enumerate(setup.settings.limits):
        if nodes and not books_of(limit, nodes):
            hint = did_you_mean(limit.book, nodes) or " Name a book of the positions file."
            raise InputError(
                f'The limit\'s book "{limit.book}" matches no book.{hint}', places.get(f"limits.{number}.book", "")
            )
    if len(setup.history):
        priced = np.asarray(np.isfinite(setup.history.prices).any(axis=0))
        _check_symbols(
            setup, context, {*known, *(s for s, has in zip(setup.history.symbols, priced, strict=True) if has)}
        )


def _check_symbols(setup: Setup, context: EngineContext, priced: set[str]) -> None:
    reference, risk = context.reference, context.risk

    def need(symbol: str, role: str, place: str, cure: str = "Add its prices to the history.") -> None:
        if symbol not in priced:
            raise InputError(
                f'"{symbol}"{role} has no price history.{did_you_mean(symbol, priced) or " " + cure}', place
            )

    for position in setup.positions:
        row = reference[position.symbol]
        for factor in reference.factors(row.symbol):
            own = factor == row.symbol
            need(factor, "" if own else f', which prices "{row.symbol}",', position.place if own else row.place)
            if proxy := reference[factor].proxy:
                need(proxy, f', the proxy of "{factor}",', reference[factor].place)
        for pair, _ in reference.route(row.symbol):
            if pair not in priced:
                cure = f'Add "{pair}" to the history, or list the rate that you have with type fx.'
                raise InputError(
                    f'"{row.symbol}" is in {row.currency}, which has no exchange rate. {cure}',
                    row.place or position.place,
                )
    if risk.benchmark:
        need(risk.benchmark, ", the benchmark,", setup.places.get("risk.benchmark", ""))
    for key in ("drift", "expected_return", "volatility"):
        for symbol in given if isinstance(given := getattr(risk, key), dict) else ():
            need(symbol, f", named in {key},", setup.places.get(f"risk.{key}", ""))
    for number, stress in enumerate(setup.settings.stress):
        for key, table in (("shocks", stress.shocks), ("shifts", stress.shifts)):
            for pattern in table:
                if not any(matches(symbol, pattern) for symbol in priced):
                    need(pattern, f', shocked in "{stress.name}",', setup.places.get(f"stress.{number}.{key}", ""))


def check_figures(setup: Setup, context: EngineContext, valuation: Valuation, *, need_var: bool = True) -> None:
    """Checks that the history is long enough for every method, and is quoted in the units that the instruments give."""
    reference, market = context.reference, valuation.market
    for method in context.risk.methods if need_var else ():
        if unavailable := valuation.risk_model.scenario_sets[method].unavailable[-1]:
            spec = METHODS[method]
            cure = "Add history" if spec.uses_covariance else "Add history or lower the confidence"
            key = "risk.stress_window" if spec.uses_stress_window else "history"
            place = setup.places.get(key) or ", ".join(setup.settings.history)
            raise InputError(f"Too few observations. {unavailable.detail} {cure}.", place)
    for row in (reference[valuation.layout.symbols[at]] for at in valuation.layout.repriced):
        if reference.kind(row.symbol).needs_own_price(row) and row.symbol not in context.history.columns:
            cure = "Give its volatility or volatility_symbol, or add its own price to the history."
            raise InputError(f'"{row.symbol}" has no volatility. {cure}', row.place, key="volatility")
    for factor in valuation.layout.factors:
        role, level = reference.role(factor), market.prices[market.columns[factor]]
        if role in ("fx", "volatility") and level <= 0:
            raise InputError(f'"{factor}" last stands at {level:g}, but must be above zero. Correct the history.')
        if role in ("volatility", "rate"):
            row = reference.quoted_for(factor)
            decimal = row.quote == "decimal"
            too_high = decimal and abs(level) > (5 if role == "volatility" else 1)
            too_low = not decimal and role == "volatility" and level < 1
            if too_high or too_low:
                other = "percent" if decimal else "decimal"
                message = f'"{factor}" stands at {level:g}, which does not look like a {role} in {row.quote}.'
                raise InputError(f'{message} Set quote to "{other}".', row.place)


def warnings_of(context: EngineContext, valuation: Valuation, unusable: Mapping[str, str]) -> Iterator[str]:
    layout, risk, bars = valuation.layout, context.risk, len(valuation.market.window)
    if 0 < bars < risk.window:
        yield f"There are {bars} returns, fewer than the window of {risk.window}. The figures use those {bars}."
    for factor, absolute in zip(layout.factors, layout.absolute, strict=True):
        if absolute and context.reference.shock(factor) is None:
            yield f'"{factor}" reaches zero or below, so its shocks are absolute. If that price is a fault, remove it.'
    for instrument in np.flatnonzero(valuation.pricing.instruments["pricer"] == EXPIRED):
        is_delivered = context.reference[symbol := layout.symbols[instrument]].settlement == "physical"
        rest = " What it has delivered at the last close is held instead." * is_delivered
        yield f'"{symbol}" has expired, and has neither value nor risk.{rest}'
    for factor, source in zip(layout.factors, layout.sources, strict=True):
        in_percent = (
            context.reference.role(factor) == "rate" and context.reference.quoted_for(factor).quote == "percent"
        )
        if in_percent and abs(level := valuation.market.prices[source]) < _LOW_PERCENT:
            yield f'"{factor}" is read as {level:g}%. If it is a decimal, set the instrument\'s quote to "decimal".'
    yearly = any(given is not None for given in (risk.volatility, risk.drift, risk.expected_return))
    if yearly and not context.calendar.daily and risk.bars_per_year == RiskSettings().bars_per_year:
        yield f"Yearly parameters are spread over {risk.bars_per_year:g} bars, but a bar is no day. Set bars_per_year."
    held = [context.reference[symbol] for symbol in layout.symbols]
    if unsaid := [row.symbol for row in held if row.type == "bond" and row.curve and row.curve_type is None]:
        yield (
            f'The curve of "{unsaid[0]}" is read as continuously compounded zero rates. If they are par yields, as the '
            'Treasury publishes, set its curve_type to "par". Otherwise set it to "zero".'
        )
    if not context.settings.cash_ledger and any(limit.unit == "share" for limit in context.settings.limits):
        yield (
            "A limit is on a share of value, but a trade has no cash leg, so a purchase raises the value and lowers "
            "that share. Set cash_ledger = true."
        )
    for limit in context.settings.limits:
        if limit.unit == "share" and limit.amount >= _LIKELY_PERCENT and limit.measure in _LOSSES:
            yield f'The limit "{limit.rule}" allows {limit.amount:.0%} of the book\'s value. Write 20% as 0.2.'
    bad = [(close, symbol) for close, symbol in context.history.bad_prints if symbol in layout.factor_rows]
    if bad and "adaptive" in risk.methods:
        more = f" So do {len(bad) - 1:,} earlier prices." if len(bad) > 1 else ""
        yield (
            f'A price of "{bad[-1][1]}" within the bar of {context.calendar.label(bad[-1][0])} jumps and comes back, '
            f"so the method adaptive leaves it out.{more} If such moves are real, raise feed.max_jump."
        )
    yield from (why for symbol, why in unusable.items() if symbol in layout.index)
    if risk.horizon > 1 and not risk.time_decay and any(row.type == "option" for row in held):
        yield (
            "Without time_decay, options are shocked at once: they neither age nor expire. Methods that scale one bar "
            'by √horizon can give a bought option a VaR above its premium; "monte-carlo" and "overlapping" cannot.'
        )
    yield from dict.fromkeys(
        gap.detail for method in risk.methods for gap in valuation.risk_model.scenario_sets[method].gaps.values()
    )
    if isinstance(risk.correlation, dict) and (given := Correlation.of(risk.correlation)).repaired_by:
        yield given.warning
