"""The tables of a portfolio's figures."""

from collections.abc import Iterator, Sequence
from decimal import ROUND_UP, Context

from rich.table import Table

from streamrisk.model import results as r
from streamrisk.report.book_summary import limit_name, shown_state
from streamrisk.report.tables import level, money, number, percent, table


def _share(share: float | None) -> str:
    return "" if share is None else percent(share)


def _optional(figure: float | None) -> str:
    return "" if figure is None else money(figure)


def _in_unit(figure: float | None, limit: r.LimitStatus) -> str:
    if limit.unit == "ratio" and figure is not None:
        return f"{figure:.3f}×"
    return percent(figure) if limit.unit == "share" else money(figure)


def _side_by_side(rows: Sequence[r.RiskRow]) -> list[int]:
    """An order in which the methods of one book and level are neighbours."""
    books = {book: index for index, book in enumerate(dict.fromkeys(row.book for row in rows))}
    return sorted(range(len(rows)), key=lambda at: (books[rows[at].book], rows[at].confidence))


def _notes(row: r.RiskRow) -> Iterator[str]:
    if row.unavailable:
        yield row.unavailable.reason
        return
    if row.standard_error is not None:
        yield f"s.e. {number(row.standard_error, 3)} (ES {number(row.es_standard_error, 3)})"
    if row.interval:
        yield f"95% interval {money(row.interval[0])} to {money(row.interval[1])}"
    if row.coverage is not None and row.coverage < 1:
        yield f"covers {percent(row.coverage, 1)}"
    if row.proxied:
        yield f"{percent(row.proxied, 1)} proxied"
    if row.superadditive:
        yield "above the sum of its parts"
    if row.stale:
        yield "stale price"


def risk_table(rows: Sequence[r.RiskRow], currency: str) -> Table:
    horizon = rows[0].horizon if rows else 1
    cells = (
        [
            *(row.book, level(row.confidence), row.method, money(row.var), money(row.es)),
            *(_share(row.var_share), _share(row.es_share), _optional(row.diversification), "; ".join(_notes(row))),
        ]
        for row in (rows[at] for at in _side_by_side(rows))
    )
    headers = ["Book", "Level", "Method", "VaR", "ES", "VaR/value", "ES/value", "Diversification", "Note"]
    title = f"Losses in {currency} over {horizon:,} bar{'s' * (horizon > 1)}"
    return table(title, headers, cells, left=3, keys=2)


def books_table(rows: Sequence[r.BookRow], currency: str) -> Table:
    cells = (
        [
            *(
                row.book,
                *map(money, (row.value, row.gross, row.net, row.delta, row.gamma, row.vega, row.dv01, row.theta)),
            ),
            *("" if row.beta is None else number(row.beta, 3), _optional(row.beta_exposure)),
            "" if row.volatility_ratio is None else f"{row.volatility_ratio:.2f}",
        ]
        for row in rows
    )
    headers = ["Book", "Value", "Gross", "Net", "Delta", "Gamma", "Vega", "DV01", "Theta", "Beta", "Beta exposure"]
    headers.append("Volatility/usual")
    return table(f"Exposures and sensitivities in {currency}", headers, cells)


def _part(row: r.Contribution) -> str:
    return row.symbol or row.sub_book or row.group or f"(no {row.column})"


def allocation_table(rows: Sequence[r.Contribution], currency: str) -> Table:
    cells = (
        [
            *(row.book, row.method, level(row.confidence), _part(row), str(row.rank)),
            *(("", "") if row.quantity is None else (number(row.quantity, 10), number(row.per_unit, 5))),
            *(money(row.contribution), _share(row.share), money(row.component_var)),
            *("" if row.marginal_var is None else number(row.marginal_var, 5), money(row.incremental_var)),
        ]
        for row in rows
    )
    headers = ["Book", "Method", "Level", "Part", "Rank", "Quantity", "ES a unit", "ES", "Share"]
    headers += ["Component VaR", "Marginal VaR", "Incremental VaR"]
    return table(f"Contributions in {currency}", headers, cells, left=4, keys=3)


def change_table(rows: Sequence[r.VarChange], currency: str) -> Table:
    cells = (
        [
            row.book,
            row.method,
            level(row.confidence),
            *map(money, (row.previous, row.roll, row.prices)),
            money(row.volatility) if row.method == "adaptive" else "",
            *map(money, (row.trades, row.var)),
        ]
        for row in rows
    )
    headers = ["Book", "Method", "Level", "Previous", "Roll", "Prices", "Volatility", "Trades", "VaR"]
    return table(f"The change of VaR in {currency}", headers, cells, left=3, keys=2)


def _limit_notes(limit: r.LimitStatus) -> Iterator[str]:
    if limit.days_in_breach:
        yield f"Trading day {limit.days_in_breach:,} in breach."
    if limit.pending:
        yield f"Beyond the {limit.pending} level, for less than {limit.persist} so far."
    if limit.unavailable:
        yield limit.unavailable.detail


def limits_table(limits: Sequence[r.LimitStatus]) -> Table:
    cells = (
        [
            *(row.book, limit_name(row), shown_state(row), _in_unit(row.value, row), _in_unit(row.limit, row)),
            *(percent(row.utilisation, 1), " ".join(_limit_notes(row))),
        ]
        for row in limits
    )
    return table("Limits", ["Book", "Limit", "State", "Figure", "Amount", "Used", "Note"], cells, left=3, keys=1)


def zones_table(rows: Sequence[r.ZoneRow]) -> Table:
    cells = (
        [row.book, row.method, level(row.confidence), row.zone or "", f"{row.exceptions:,}", f"{row.observations:,}"]
        for row in rows
    )
    return table("Exceptions", ["Book", "Method", "Level", "Zone", "Exceptions", "Outcomes"], cells, left=4, keys=2)


def whatif_tables(result: r.WhatIfResult, currency: str) -> Iterator[Table]:
    def compared(old: float | None, new: float | None) -> tuple[str, ...]:
        return money(old), money(new), money(None if old is None or new is None else new - old)

    cells = (
        [new.book, level(new.confidence), new.method, *compared(old.var, new.var), *compared(old.es, new.es)]
        for old, new in ((result.before[at], result.risk[at]) for at in _side_by_side(result.risk))
    )
    headers = ["Book", "Level", "Method", "VaR before", "VaR after", "Change", "ES before", "ES after", "Change"]
    yield table(f"Losses in {currency}", headers, cells, left=3, keys=2)
    if result.limits:
        yield limits_table(result.limits)
    cuts = {(cut.rule, cut.limit_book): cut for cut in result.cuts}
    if breaches := [limit for limit in result.limits if limit.state == "breach"]:
        lines = (_cut(limit, cuts.get((limit.rule, limit.book))) for limit in breaches)
        headers = ["Book", "Limit", "Trade in", "Symbol", "Quantity", "Exposure", "Figure after", "Note"]
        yield table("The smallest cut that ends each breach", headers, lines, left=4)


def _cut(limit: r.LimitStatus, cut: r.Cut | None) -> list[str]:
    if cut is None:
        return [limit.book, limit_name(limit), *[""] * 5, "none found in one position"]
    # Rounded away from zero, so that the quantity shown is enough.
    quantity = Context(prec=8, rounding=ROUND_UP).create_decimal(repr(cut.quantity))
    figures = (number(float(quantity), 8), money(cut.exposure), _in_unit(cut.value, limit))
    return [limit.book, limit_name(limit), cut.book, cut.symbol, *figures, ""]


def stress_table(title: str, rows: Sequence[r.StressRow]) -> Table:
    cells = (
        [
            row.book,
            row.scenario,
            money(row.loss),
            _share(row.loss_share),
            row.unavailable.reason if row.unavailable else "",
        ]
        for row in rows
    )
    return table(title, ["Book", "Scenario", "Loss", "Loss/value", "Note"], cells, left=2, keys=1)
