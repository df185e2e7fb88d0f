"""Forgets the symbols and instruments that nothing depends on any more. Their rows in the logs stay."""

from collections.abc import Collection

import numpy as np

from streamrisk.engine.marketdata.close_table import CARRIED
from streamrisk.engine.portfolio.state import PortfolioState
from streamrisk.risk.portfolio.tree import symbols_of


def forget_unused(portfolio: PortfolioState, awaited: Collection[str]) -> bool:
    """For use after a close. `awaited` are named by what still waits. Returns whether the model must be rebuilt."""
    instruments, prices, reference = portfolio.instruments, portfolio.prices, portfolio.context.reference
    is_fed = (prices.table.sources != CARRIED).any(axis=0)
    quoted = {
        s
        for s in instruments.quoted
        if s in prices.waiting.series or (s in prices.columns and is_fed[prices.columns[s]])
    }
    held = {*symbols_of(portfolio.positions.holdings()), *portfolio.files.symbols, *awaited}

    # An instrument goes once it has left the file or has expired, and neither the ledger nor another one needs it.
    today = portfolio.context.calendar.date_of(prices.close)
    ended = {
        s
        for s, row in instruments.rows.items()
        if s not in instruments.in_file
        and s not in held
        and (row.expiry < today if row.expiry else s not in quoted and s in instruments.quoted)
    }
    if ended:
        ended -= set().union(*map(portfolio.ledger.symbols, portfolio.ledger.snapshots))
        ended -= set(reference.needs(instruments.rows.keys() - ended))
        instruments.remove(sorted(ended))
    if ended:
        portfolio.update_reference()

    in_use = {
        *portfolio.factors_in_use(),
        *awaited,
        *(name for stress in portfolio.context.settings.stress for name in (*stress.shocks, *stress.shifts)),
    }
    unused = prices.columns.keys() - in_use - quoted
    if unused:
        prices.forget(unused)
        portfolio.archive.keep(lambda symbol, closes: np.full(len(closes), symbol not in unused))
        instruments.set_quoted(instruments.quoted - unused)
        portfolio.update_reference()
    return bool(ended or unused)
