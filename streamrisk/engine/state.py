"""All of a running engine's state, and how its parts are brought back in step after a change."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from msgspec import json, structs

from streamrisk.engine.changeset import ChangeSet
from streamrisk.engine.context import EngineContext
from streamrisk.engine.limit_checker import LimitChecker
from streamrisk.engine.limits.rules import books_of
from streamrisk.engine.limits.states import Cause, LimitRegister, describe_change
from streamrisk.engine.marketdata.sequencer import EventSequencer
from streamrisk.engine.portfolio.close import start_forecasting
from streamrisk.engine.portfolio.positions_file import apply_positions_file
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.model.limits import Limit
from streamrisk.model.records import Stored
from streamrisk.model.setup import Setup
from streamrisk.risk.portfolio.valuation import Valuation


class EngineState:
    """Constructing it is the only way to start, whether or not there is a `stored` state.

    `owns` says which books belong to this shard, and is None if there is no other shard.
    """

    checker: LimitChecker

    def __init__(
        self,
        setup: Setup,
        context: EngineContext,
        stored: Stored,
        changes: ChangeSet,
        owns: Callable[[str], bool] | None,
        *,
        use_bounds: bool,
    ) -> None:
        self.changes, self._owns, self._use_bounds = changes, owns, use_bounds
        self.limits = LimitRegister(setup.settings, stored, changes)
        self.portfolio = portfolio = PortfolioState(setup, context, stored, changes)
        self._factors_in_file = context.reference.needs({position.symbol for position in setup.positions})
        self._without_history = json.decode(stored.get("feed", {}).get("lacking", b"[]"), type=list[str])
        self.add_methods_of_limits()
        if portfolio.first_start:
            apply_positions_file(portfolio, self.owns)
            valuation = start_forecasting(portfolio)
            self.sequencer = EventSequencer(context, portfolio.prices, stored, changes)
        else:
            # The sequencer restores the last prices, at which a changed book is restated.
            self.sequencer = EventSequencer(context, portfolio.prices, stored, changes)
            for book in apply_positions_file(portfolio, self.owns):
                detail = "its rows in the positions file changed, and replaced its positions"
                changes.audit(self.now, "settings", detail, book=book)
            valuation = start_forecasting(portfolio)
        for name in sorted(self.limits.rules.keys() | self.limits.former.keys()):
            old, new = self.limits.former.get(name), self.limits.rules.get(name)
            if old != new and self.has_book_of(old, new):
                changes.audit(self.now, "settings", describe_change(old, new), rule=name)
        self.refresh(valuation, Cause("start", self.now))

    @property
    def now(self) -> int:
        return self.sequencer.now

    @property
    def is_only_shard(self) -> bool:
        """Whether this is the only shard. If not, another may know a book or an alert that this one does not."""
        return self._owns is None

    def owns(self, book: str) -> bool:
        return self._owns is None or self._owns(book.partition("/")[0])

    def has_book_of(self, *rules: Limit | None) -> bool:
        """Whether any of these rules applies to a book of this shard."""
        return any(rule and books_of(rule, self.portfolio.tree.index) for rule in rules)

    def add_methods_of_limits(self) -> bool:
        """Adds each method and confidence level that a limit in force needs. Returns whether the settings changed."""
        old, settings = self.portfolio.context.risk, self.portfolio.context.settings
        self.portfolio.use(structs.replace(settings, limits=tuple(self.limits.rules.values())).reported())
        return self.portfolio.context.risk != old

    def refresh(self, valuation: Valuation, cause: Cause) -> None:
        """Call this after any change that the limit checker cannot follow incrementally."""
        self.update_held_factors(cause)
        self.rebuild_checker(valuation, cause)

    def rebuild_checker(self, valuation: Valuation, cause: Cause) -> None:
        self.checker = LimitChecker(self.portfolio, self.limits, valuation, cause, use_bounds=self._use_bounds)

    def update_held_factors(self, cause: Cause) -> None:
        """Tells the sequencer which factors are held, and raises an alert for each of them that lacks history."""
        tree, model = self.portfolio.tree, self.portfolio.risk_model
        layout, gaps = model.layout, model.window_shocks.gaps
        held = np.zeros(len(layout.symbols), bool)
        held[tree.instruments[tree.quantities != 0]] = True
        rows = np.unique(layout.needs[1, held[layout.needs[0]]]).tolist()
        self.sequencer.quality.set_held_factors([layout.factors[row] for row in rows], self._factors_in_file, cause.at)
        self.sequencer.reset_timer()
        lacking = {layout.factors[row]: gaps[row].detail for row in rows if row in gaps}
        if list(lacking) != self._without_history:
            for symbol in sorted(lacking.keys() ^ set(self._without_history)):
                message = lacking.get(symbol, f'"{symbol}" has enough history, or is no longer held.')
                state: Literal["warning", "resolved"] = "warning" if symbol in lacking else "resolved"
                self.changes.data_alert("no-history", state, symbol, cause.at, message, cause.id)
            self._without_history = list(lacking)
            self.changes.write("feed", "lacking", json.encode(self._without_history))
