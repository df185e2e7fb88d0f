"""Builds the entries that positions have in trackers."""

from typing import NamedTuple

import numpy as np

from streamrisk.engine.incremental.pools import ArrayPool, ranges
from streamrisk.engine.incremental.tables import (
    AGEING,
    ENTRY,
    HEADER,
    LAST_EVAL,
    LAST_RESCAN,
    MAX_FX_SHOCK,
    MAX_SHOCK,
    MOVE_SIZE,
    TIME_PLACE,
)
from streamrisk.model.arrays import BoolArray, FloatArray, IntArray, RecordArray
from streamrisk.risk.instruments.tables import HORIZON, NOW, REPRICE, WORTH, PricingTables
from streamrisk.risk.portfolio.book_weights import Amounts
from streamrisk.risk.portfolio.valuation import ADAPTIVE_KEY, Valuation

# How many of the candidates' shocks are cached beside their entries: 128 MB.
_MAX_CACHED_SHOCKS = 16_000_000


class _Recipe(NamedTuple):
    """The components of each instrument that a kind of tracker follows. The last three arrays are parallel."""

    scenario_set: str
    starts: IntArray  # by instrument
    components: IntArray
    max_shocks: FloatArray
    drifts: BoolArray


class EntryBuilder:
    """`pricing` is the kernel's own copy. `states` holds the state of each entry that has been built."""

    def __init__(self, valuation: Valuation, pricing: PricingTables) -> None:
        self._risk_model, self._pricing = valuation.risk_model, pricing
        # By scenario set: the instruments that it leaves out. The empty key has those without a price.
        self.excluded = {key: valuation.coverage(key).excluded for key in ("", *self._risk_model.scenario_sets)}
        self.states = ArrayPool(np.float64, zeroed=False)
        self._recipes: list[_Recipe] = []
        self._numbers: dict[tuple[str, int], int] = {}

    def recipe(self, scenario_set: str, component: int) -> int:
        """The number that stands for the P&L in a scenario set, or without one for the sum of a kind of component."""
        key = scenario_set, WORTH if scenario_set else component
        if key not in self._numbers:
            self._numbers[key] = len(self._recipes)
            self._recipes.append(self._recipe(*key))
        return self._numbers[key]

    def _recipe(self, key: str, kind: int) -> _Recipe:
        components, layout = self._pricing.components, self._risk_model.layout
        chosen, drifts = ~self.excluded[key][components["instrument"]], np.zeros(len(components), bool)
        if key:
            scenario_set = self._risk_model.scenario_sets[key]
            chosen &= components["uses"] & scenario_set.use != 0
            shocks = np.append(scenario_set.move_sizes, 0)[components["row"]] * (components["kind"] < REPRICE)
            if scenario_set.sub_bars:
                drifts[layout.gain_carriers[~self.excluded[ADAPTIVE_KEY]]] = True
                chosen |= drifts & (components["kind"] > REPRICE)
        else:
            chosen, shocks = chosen & (components["kind"] == kind), np.ones(len(components))
        starts = np.searchsorted(components["instrument"][chosen], np.arange(len(layout.symbols) + 1))
        return _Recipe(key, starts, np.flatnonzero(chosen), shocks[chosen], drifts[chosen])

    def build(
        self, positions: Amounts, recipes: IntArray, trackers: RecordArray, *, valued: bool
    ) -> tuple[RecordArray, IntArray]:
        """Returns the entries and their components. The owners of `positions` are trackers.

        `recipes` is by position, and −1 outside the tracker's slice. A tracker with a limit on a share also follows the
        value of its whole book. Unless they are `valued`, the entries start from nothing, and the kernel takes them in
        like any other change of quantity.
        """
        shares = trackers["max_share"][positions.owners]
        wanted = [(number, recipes == number, None) for number in np.flatnonzero(np.bincount(recipes + 1)[1:]).tolist()]
        parts = []
        for number, is_wanted, weights in [*wanted, (self.recipe("", WORTH), shares > 0, shares)]:
            recipe, own = self._recipes[number], np.flatnonzero(is_wanted)
            first = recipe.starts[positions.instruments[own]]
            counts = recipe.starts[positions.instruments[own] + 1] - first
            at, own = ranges(first, counts), np.repeat(own, counts)
            shocks = recipe.max_shocks[at] if weights is None else weights[own]
            parts.append((own, recipe.components[at], shocks, recipe.drifts[at]))
        own, chosen, shocks, drifts = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.argsort(chosen, kind="stable")
        own, chosen = own[order], chosen[order]

        entries, components = np.zeros(len(own), ENTRY), self._pricing.components
        entries["tracker"], entries["quantity"] = positions.owners[own], positions.quantities[own]
        entries["max_shock"], entries["drifts"] = shocks[order], drifts[order]
        for field in ("kind", "row", "instrument"):
            entries[field] = components[field][chosen]
        if valued:
            amounts = positions.quantities[own] * components["per_unit"][chosen]
            entries["now"] = entries["at_last_eval"] = entries["at_last_rescan"] = amounts
        self._give_states(entries, recipes[own], trackers["candidates"][positions.owners[own]])
        return entries, chosen

    def _give_states(self, entries: RecordArray, recipes: IntArray, candidates: IntArray) -> None:
        """Each repriced entry gets its state, and the others a cache of shocks, while space lasts."""
        repriced = np.flatnonzero(entries["kind"] == REPRICE)
        states = [
            self._state(instrument, self._recipes[recipe].scenario_set)
            for instrument, recipe in zip(entries["instrument"][repriced], recipes[repriced], strict=True)
        ]
        sizes = candidates * (entries["kind"] < REPRICE)
        sizes *= self.states.used + np.cumsum(sizes) <= _MAX_CACHED_SHOCKS
        sizes[repriced] = [len(state) for state in states]
        entries["state"] = np.where(sizes > 0, self.states.take(sizes), -1)
        if states:
            self.states.arrays[0][ranges(entries["state"][repriced], sizes[repriced])] = np.concatenate(states)

    def _state(self, number: int, key: str) -> FloatArray:
        pricing, scenario_set = self._pricing, self._risk_model.scenario_sets[key]
        instrument, (ageing, time_place) = pricing.instruments[number], self._ageing(scenario_set.matrix)
        max_shocks = scenario_set.max_shocks / (ageing or 1.0)
        slots = slice(instrument["first_slot"], instrument["end_slot"])
        state = np.zeros(HEADER + 3 * (slots.stop - slots.start))
        state[MAX_FX_SHOCK] = max_shocks[instrument["fx_row"]] if instrument["fx_steps"] else 0
        state[AGEING], state[MOVE_SIZE], state[TIME_PLACE] = ageing, scenario_set.largest_move_size, time_place
        parts = state[HEADER:].reshape(3, -1)
        parts[LAST_EVAL] = parts[LAST_RESCAN] = pricing.levels[slots]
        parts[MAX_SHOCK] = max_shocks[pricing.slots["row"][slots]]
        return state

    def _ageing(self, matrix: FloatArray) -> tuple[float, int]:
        """The number in the ageing row that a scenario set has filled, if any, and the place of its time."""
        first, count = self._risk_model.layout.ageing_row, len(self._risk_model.layout.horizons)
        rows = matrix[first : first + count, 0].tolist() if first >= 0 else []
        return next(((ageing, place) for place, ageing in enumerate(rows, HORIZON) if ageing), (0.0, NOW))
