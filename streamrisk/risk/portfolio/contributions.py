"""A book's figures, split among its positions, its sub-books or its slices."""

from collections.abc import Iterator, Sequence

import numpy as np

from streamrisk.model.arrays import FloatArray, IntArray
from streamrisk.model.records import Contributor
from streamrisk.model.results import Contribution, Contributors, number_or_none
from streamrisk.model.slices import value_key
from streamrisk.risk.instruments.columns import value_in
from streamrisk.risk.measures.allocation import contributions, slopes
from streamrisk.risk.measures.estimators import estimate_rows
from streamrisk.risk.portfolio.book_weights import Amounts
from streamrisk.risk.portfolio.tree import BookTree
from streamrisk.risk.portfolio.valuation import Valuation

_TOP = 5


def marginal_figures(
    valuation: Valuation, key: str, node: int, confidence_index: int, instruments: IntArray, pnl: FloatArray
) -> FloatArray:
    """Instruments × (VaR, ES): what one more unit adds to the figures of the node, whose P&L is `pnl`."""
    estimator = valuation.risk_model.scenario_sets[key].estimators[confidence_index : confidence_index + 1]
    units = Amounts.each(instruments, np.ones(len(instruments)))
    return slopes(
        estimator,
        pnl,
        lambda which: valuation.directions(key, node, valuation.unit_pnl(key, instruments, which), units),
    )


def sub_books(tree: BookTree, node: int) -> Amounts:
    """The positions of each of the node's children, and then its own if it has any."""
    children = np.flatnonzero(tree.parents == node).tolist()
    parts = Amounts.of(tree, children)
    if not tree.holds_itself(node):
        return parts
    whole = Amounts.of(tree, [node])
    return Amounts(
        parts.books + 1,
        np.append(parts.owners, np.full(len(whole.owners) + len(parts.owners), parts.books)),
        np.concatenate([parts.instruments, whole.instruments, parts.instruments]),
        np.concatenate([parts.quantities, whole.quantities, -parts.quantities]),
    )


def largest(valuation: Valuation, instruments: IntArray, parts: FloatArray) -> tuple[Contributor, ...]:
    order = np.argsort(-parts, kind="stable")[:_TOP]
    return tuple(
        Contributor(valuation.layout.symbols[instruments[at]], float(parts[at])) for at in order if parts[at] > 0
    )


def top_contributors(valuation: Valuation, method: str, confidences: Sequence[float]) -> Iterator[Contributors]:
    """The largest contributions to each book's ES, at the highest confidence level."""
    tree, confidence_index = valuation.tree, len(confidences) - 1
    for node in np.flatnonzero(~np.isnan(valuation.figures(method)[:, confidence_index, 0])).tolist():
        span = tree.span(node)
        per_unit = marginal_figures(
            valuation, method, node, confidence_index, tree.instruments[span], valuation.pnl(method)[node]
        )[:, 1]
        top = largest(valuation, tree.instruments[span], per_unit * tree.quantities[span])
        yield Contributors(book=tree.names[node], method=method, confidence=confidences[confidence_index], top=top)


def _grouped(valuation: Valuation, symbols: Sequence[str], column: str) -> tuple[list[str], IntArray]:
    """The values that these symbols have in a column, and each symbol's index among those."""
    values = [value_in(valuation.layout.reference, symbol, column) or "" for symbol in symbols]
    spellings = {value_key(value): value for value in reversed(values)}
    places = {key: place for place, key in enumerate(sorted(spellings))}
    return [spellings[key] for key in places], np.array([places[value_key(value)] for value in values], np.int64)


def allocate(
    valuation: Valuation, node: int, method: str, confidences: Sequence[tuple[int, float]], *, by: str
) -> Iterator[Contribution]:
    """Yields the contributions, largest first, for each (index, confidence) pair in `confidences`.

    `by` is "position", "book" or a column. By book, a parent's own positions count as one more sub-book.
    """
    tree, scenario_set = valuation.tree, valuation.risk_model.scenario_sets[method]
    pnl, by_book, by_position = valuation.pnl(method)[node], by == "book", by == "position"
    is_grouped = not (by_book or by_position)
    if by_book:
        children = np.flatnonzero(tree.parents == node)
        names, part_pnl = [tree.names[child] for child in children], valuation.pnl(method)[children]
        if tree.holds_itself(node):
            names, part_pnl = [*names, tree.names[node]], np.vstack([part_pnl, pnl - part_pnl.sum(axis=0)])
        sizes, units = np.ones(len(names)), sub_books(tree, node)
    else:
        span = tree.span(node)
        counted = (tree.quantities[span] != 0) & ~valuation.coverage(method).excluded[tree.instruments[span]]
        instruments, sizes = tree.instruments[span][counted], tree.quantities[span][counted]
        names, part_pnl = [valuation.layout.symbols[at] for at in instruments], valuation.unit_pnl(method, instruments)
        units = Amounts.each(instruments, np.ones(len(instruments)))
        if is_grouped:
            names, groups = _grouped(valuation, names, by)
            order = np.argsort(groups, kind="stable")
            part_pnl = Amounts(len(names), groups[order], order, sizes[order]).totals(part_pnl)
            sizes, units = np.ones(len(names)), Amounts(len(names), groups[order], instruments[order], sizes[order])
    removals = units._replace(quantities=-units.quantities * sizes[units.owners])
    rest = valuation.changed(method, node, pnl - sizes[:, None] * part_pnl, removals)
    without = estimate_rows(scenario_set.estimators, rest)[:, :, 0]
    part_pnl = valuation.directions(method, node, part_pnl, units)

    for confidence_index, confidence in confidences:
        totals = valuation.figures(method)[node, confidence_index, :2]
        if np.isnan(totals).any():
            continue
        parts = contributions(
            slopes(
                scenario_set.estimators[confidence_index : confidence_index + 1], pnl, lambda which: part_pnl[:, which]
            ),
            sizes,
            totals,
        )
        for rank, at in enumerate(np.argsort(-parts[:, 1], kind="stable").tolist(), start=1):
            (var, es), size = parts[at].tolist(), float(sizes[at])
            yield Contribution(
                book=tree.names[node],
                method=method,
                confidence=confidence,
                symbol=names[at] if by_position else None,
                quantity=size if by_position else None,
                per_unit=es / size if by_position else None,
                contribution=es,
                rank=rank,
                sub_book=names[at] if by_book else None,
                share=es / float(totals[1]) if totals[1] else None,
                component_var=var,
                marginal_var=var / size if by_position else None,
                incremental_var=number_or_none(totals[0] - without[at, confidence_index]),
                column=by if is_grouped else None,
                group=names[at] if is_grouped else None,
            )
