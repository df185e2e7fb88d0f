"""What the files of the settings do at a start."""

import numpy as np

from streamrisk.engine.instructions import positions_file
from streamrisk.engine.instructions.files import apply_files, news_of, set_file_limits
from streamrisk.engine.instructions.market_data import merge_history
from streamrisk.engine.limits.states import has_its_scenarios
from streamrisk.engine.marketdata.events import MarketEvents
from streamrisk.engine.portfolio.files import files_of
from streamrisk.engine.state import EngineState
from streamrisk.model.setup import Setup


def start_from_files(state: EngineState, setup: Setup, *, follow: bool) -> MarketEvents:
    """Without `follow`, the files of an existing store are only compared with it."""
    portfolio, files = state.portfolio, files_of(setup, force=follow)
    if portfolio.first_start:
        set_file_limits(state, state.limits.follow_file(setup.settings.limits))
        for kind, digest in files.digests.items():
            portfolio.files.remember(kind, digest)
        return
    news = news_of(state, files)
    _lengthen_window(state, setup)
    if follow:
        # A limit that was set while running goes when the settings lose its scenarios.
        rules = {name: rule for name, rule in state.limits.rules.items() if has_its_scenarios(rule, setup.settings)}
        if rules != state.limits.rules:
            set_file_limits(state, rules)
        if news.digests:
            yield from apply_files(state, news)
    if files.as_of is None and portfolio.files.is_current("positions", files.digests["positions"]):
        positions_file.warn_of_differences(state, setup.positions)


def _lengthen_window(state: EngineState, setup: Setup) -> None:
    """The settings may ask for a longer window than the store has kept."""
    prices, history = state.portfolio.prices, setup.history
    if len(prices.table) and len(prices.bars) <= setup.settings.risk.window:
        older = history.until(int(prices.table.closes[0]))
        if len(older) > 1:
            known = older.part(slice(None), np.array([symbol in prices.columns for symbol in history.symbols], bool))
            merge_history(state, known, None, whole_bars=True, restate=False, archive=False)
