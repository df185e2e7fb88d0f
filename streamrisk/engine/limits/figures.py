"""Each limit's figure, computed from scratch. The fast path has to agree with this."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from streamrisk.engine.limits.rules import BookLimit, judged_figure
from streamrisk.engine.limits.slices import Slices
from streamrisk.model.arrays import BoolArray, FloatArray, RecordArray
from streamrisk.model.books import REFERENCE_PART, counts_in, top_level
from streamrisk.model.results import Unavailable
from streamrisk.model.slices import SliceSelection
from streamrisk.risk.instruments.columns import slice_mask
from streamrisk.risk.instruments.reference_data import ReferenceData
from streamrisk.risk.instruments.tables import GAIN, WORTH
from streamrisk.risk.measures.estimators import estimate_rows
from streamrisk.risk.portfolio.limit_measures import BELOW_PEAK, MEASURES, NEGATED_SUM, aggregate, unit_amounts
from streamrisk.risk.portfolio.valuation import Valuation

# book -> symbol -> an amount of money
BySymbolAndBook = Mapping[str, Mapping[str, float]]


@dataclass(frozen=True)
class GainAdjustments:
    """What is added to the gain of each book's own positions since the bar opened."""

    trades: Mapping[str, float] = field(default_factory=dict)  # for what was traded in the bar
    trades_by_symbol: BySymbolAndBook = field(default_factory=dict)
    # The move from the last close across a gap. It counts in a drawdown, but in no loss.
    gap: BySymbolAndBook = field(default_factory=dict)


def total_of(amounts: BySymbolAndBook, book: str, selection: SliceSelection, reference: ReferenceData) -> float:
    """The sum over a book and its sub-books, of the symbols in a slice."""
    parts = [part for name, own in amounts.items() if counts_in(name, book) for part in own.items()]
    members = slice_mask(reference, selection, [symbol for symbol, _ in parts]).members
    return math.fsum(amount for (_, amount), is_member in zip(parts, members, strict=True) if is_member)


def adjustment_of(
    limit: BookLimit, adjustments: GainAdjustments, by_node: FloatArray, reference: ReferenceData
) -> float:
    """What is added to the sum of a limit's gains. `by_node` is `adjustments.trades`, rolled up."""
    spec = MEASURES[limit.rule.measure]
    if spec.component != GAIN:
        return 0.0
    part = limit.book, limit.rule.selection, reference
    own = total_of(adjustments.trades_by_symbol, *part) if limit.rule.slice else float(by_node[limit.node])
    return own + total_of(adjustments.gap, *part) if adjustments.gap and spec.figure == BELOW_PEAK else own


class LimitFigures:
    """The figures of these `limits`, which must have been applied to the valuation's tree.

    An instrument that cannot be valued counts as zero in a figure, and `judged` then says so.

    If the valuation has proposed trades, `before` are the figures without them. A trade at the market changes no loss
    or drawdown, so those are taken from there.
    """

    def __init__(
        self,
        valuation: Valuation,
        limits: Sequence[BookLimit],
        adjustments: GainAdjustments,
        before: "LimitFigures | None" = None,
    ) -> None:
        self.valuation, self.limits, self._adjustments, self._before = valuation, limits, adjustments, before
        self.slices = Slices(valuation.layout, valuation.tree, limits)
        self._amounts: dict[int, FloatArray] = {}

    @cached_property
    def with_slices(self) -> Valuation:
        """The valuation of `slices.tree`."""
        own = self.valuation
        return own if self.slices.tree is own.tree else Valuation(own.risk_model, self.slices.tree, own.market)

    def scope(self, limit: BookLimit, book: int | None = None) -> tuple[Valuation, int]:
        """A valuation, and the node in it that has the positions which the limit counts, or those of another `book`."""
        node = self.slices.node(limit.node if book is None else book, limit.rule.selection)
        return self.with_slices if limit.rule.slice else self.valuation, node

    def mask(self, limit: BookLimit) -> BoolArray:
        """By instrument of the layout: whether it is in the limit's slice."""
        return self.slices.mask(limit.rule.selection).members

    def per_unit(self, component: int) -> FloatArray:
        """By instrument: the amount that an aggregate adds up, or zero without a price."""
        if component not in self._amounts:
            excluded = self.valuation.price_coverage.excluded
            self._amounts[component] = np.where(excluded, 0.0, unit_amounts(self.valuation, component))
        return self._amounts[component]

    def estimator(self, limit: BookLimit) -> RecordArray:
        """For `estimate_rows`, on P&L in the limit's scenario set."""
        estimators = self.valuation.risk_model.scenario_sets[limit.scenario_set].estimators
        return estimators[limit.confidence_index : limit.confidence_index + 1]

    @cached_property
    def _trades_by_node(self) -> FloatArray:
        return self.valuation.tree.roll_up(self._adjustments.trades)

    @cached_property
    def values(self) -> FloatArray:
        """By node of the books: the value of the positions that have a price."""
        return self.valuation.tree.total(self.valuation.tree.amounts(self.per_unit(WORTH)))

    def adjustment(self, limit: BookLimit) -> float:
        return adjustment_of(limit, self._adjustments, self._trades_by_node, self.valuation.layout.reference)

    def gain(self, limit: BookLimit) -> float:
        """The P&L since the last close, as a limit on a loss or on a drawdown counts it."""
        if self._before is None:
            return 0.0 - self._aggregate(limit, NEGATED_SUM)
        node = self._before.valuation.tree.index.get(limit.book)
        return 0.0 if node is None else self._before.gain(limit._replace(node=node))

    def figure(self, limit: BookLimit, book: int | None = None) -> float:
        """In money, before any division. With `book`, it is the same VaR or ES of that node."""
        spec, key = MEASURES[limit.rule.measure], limit.scenario_set
        if spec.figure == BELOW_PEAK:
            return max(limit.record.peak - self.gain(limit), 0.0)
        if not key:
            return 0.0 - self.gain(limit) if spec.component == GAIN else self._aggregate(limit, spec.figure)
        valuation, node = self.scope(limit, book)
        return float(estimate_rows(self.estimator(limit), valuation.pnl(key)[node : node + 1])[0, 0, spec.figure])

    def _aggregate(self, limit: BookLimit, figure: int) -> float:
        tree, per_unit = self.slices.tree, self.per_unit(MEASURES[limit.rule.measure].component)
        span = tree.span(self.slices.node(limit.node, limit.rule.selection))
        amounts = np.where(tree.quantities[span] == 0, 0.0, tree.quantities[span] * per_unit[tree.instruments[span]])
        return float(aggregate(figure, amounts, np.array([0, len(amounts)]), np.array([self.adjustment(limit)]))[0])

    def value(self, limit: BookLimit) -> float:
        """What a share is a share of: the whole book's value, which for a drawdown is that before the fall."""
        fall = self.figure(limit) if MEASURES[limit.rule.measure].figure == BELOW_PEAK else 0.0
        return float(self.values[limit.node]) + fall

    def reference_figure(self, limit: BookLimit) -> float:
        """The reference's VaR in the limit's `unit`, or NaN if it is not above zero. It is 1 without a reference."""
        if not limit.rule.reference:
            return 1.0
        var, value = self.figure(limit, limit.reference_node), float(self.values[limit.reference_node])
        value = value if limit.rule.unit == "share" else 1.0
        return var / value if var > 0 and value > 0 else math.nan

    def compared(self, limit: BookLimit, figure: float, value: float) -> float:
        """What is compared with the limit's amount, if it has this `figure` and `value`."""
        return judged_figure(figure, value, limit.rule.unit == "share") / self.reference_figure(limit)

    def judged(self, limit: BookLimit) -> tuple[float, Unavailable | None]:
        """What is compared with the limit's amount, and the reason if it is partial or NaN."""
        if why := self.why_no_figure(limit):
            return math.nan, why
        compared = self.compared(limit, self.figure(limit), self.value(limit))
        return compared, self.why_partial(limit) or (self.why_undefined(limit) if math.isnan(compared) else None)

    def why_no_figure(self, limit: BookLimit) -> Unavailable | None:
        """Why there is not even a partial figure, whatever the prices are."""
        rule, key = limit.rule, limit.scenario_set
        if not self.valuation.has_scenarios(key, limit.confidence_index):
            return self.valuation.why_not(key, limit.node, limit.confidence_index)
        if mistake := self.slices.mistake(rule.selection):
            return mistake
        if rule.reference and limit.reference_node < 0:
            cure = f'Give it positions. With several shards, name it "{top_level(limit.book)}/{REFERENCE_PART}".'
            return Unavailable("no-reference", f'There is no reference book "{rule.reference}". {cure}')
        # A part of the reference could have more risk than the whole, and so hide a breach or invent one.
        if rule.reference and (why := self.why_partial(limit, limit.reference_node)):
            return Unavailable(why.reason, f'The reference book "{rule.reference}" has no figure. {why.detail}')
        return None

    def why_partial(self, limit: BookLimit, book: int | None = None) -> Unavailable | None:
        """Why the figure leaves out positions of the limit's book, or of another `book`."""
        book = limit.node if book is None else book
        valuation, node = self.scope(limit, book)
        return (
            valuation.coverage(limit.scenario_set).missing.get(node)
            or self.slices.unclassified(book, limit.rule.selection)
            or (self.valuation.price_coverage.missing.get(book) if limit.rule.unit == "share" else None)
        )

    def why_undefined(self, limit: BookLimit) -> Unavailable:
        """Why the present prices give no figure, if that is so."""
        valuation, node = self.scope(limit)
        if math.isnan(self.reference_figure(limit)) and not math.isnan(self.figure(limit, limit.reference_node)):
            what = "VaR or no value" if limit.rule.unit == "share" else "VaR"
            detail = f'The reference book "{limit.rule.reference}" has no {what} above zero. Check its positions.'
            return Unavailable("no-reference", detail)
        return valuation.why_not(limit.scenario_set, node, limit.confidence_index)
