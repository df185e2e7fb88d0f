"""The price of each row and series: its own number, or else the settlement price or the mid of the quote."""

import numpy as np
import pyarrow as pa

from streamrisk.files.cells.numbers import read_numbers
from streamrisk.files.cells.vocabulary import plain
from streamrisk.files.grids.grid import Block
from streamrisk.files.grids.skips import Skipped
from streamrisk.files.prices.detect.plan import Plan
from streamrisk.files.prices.detect.series import PriceSeries
from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.model.file_options import DecimalMark
from streamrisk.model.size_limits import MAX_MAGNITUDE

_CRSP_COLUMNS = {"permno", "permco", "ncusip", "comnam", "shrout", "cfacpr", "bidlo", "askhi", "ret", "retx"}


class Pricing:
    """Extracts prices from blocks. They must come in file order, since a bid or an ask may carry over to the next."""

    def __init__(self, plan: Plan, decimal: DecimalMark, scale: float) -> None:
        self._plan = plan
        self._decimal = decimal
        self._scale = scale
        self._sides: dict[int, float] = {}
        self._is_crsp = _is_crsp(plan)

    def prices(
        self, block: Block, series: list[PriceSeries], usable: BoolArray, skipped: list[Skipped]
    ) -> tuple[FloatArray, BoolArray]:
        """Returns prices as series × rows, with NaN where there is none, and a mask of the mids of crossed quotes."""
        crossed = np.zeros((len(series), len(usable)), np.bool_)
        if (prices := self._clean_prices(block, series)) is None:
            prices = np.empty(crossed.shape)
            for at, each in enumerate(series):
                prices[at], crossed[at] = self._series_prices(block, each, usable, skipped)
        return prices, crossed

    def _clean_prices(self, block: Block, series: list[PriceSeries]) -> FloatArray | None:
        """A fast path that parses all the columns of a wide table at once.

        None if it does not apply or a cell is bad.
        """
        columns = [block.columns[index] for each in series for index in each.columns]
        if any(each.settlement is not None for each in series):
            return None
        if len(columns) != len(series) or len(series) < 2 or len({column.type for column in columns}) > 1:
            return None
        numbers, unreadable = read_numbers(pa.concat_arrays(columns), self._decimal)
        if unreadable.any() or (np.abs(numbers) > MAX_MAGNITUDE).any():
            return None
        return numbers.reshape(len(series), len(block.lines)) * self._scale

    def _series_prices(
        self, block: Block, series: PriceSeries, usable: BoolArray, skipped: list[Skipped]
    ) -> tuple[FloatArray, BoolArray]:
        faulty = np.zeros(len(usable), np.bool_)

        def numbers(column: int, wanted: BoolArray) -> FloatArray:
            found, unreadable = read_numbers(block.columns[column], self._decimal)
            for reason, bad in (("unreadable price", unreadable), ("infinite price", np.abs(found) > MAX_MAGNITUDE)):
                if (rows := np.flatnonzero(bad & wanted & ~faulty)).size:
                    skipped.append(Skipped.of_block(reason, block, rows, column, series.symbol, self._plan.symbol))
                    faulty[rows] = True
            return np.where(faulty, np.nan, found) if faulty.any() else found

        prices = np.full(len(usable), np.nan) if series.price is None else numbers(series.price, usable)
        crossed = np.zeros(len(usable), np.bool_)
        if self._is_crsp:
            prices = np.where(prices == 0, np.nan, np.abs(prices))
        if series.settlement is not None:
            untraded = usable & ~faulty & (np.isnan(prices) | (prices == 0))
            prices = np.where(untraded, numbers(series.settlement, untraded), prices)
        if series.quote:
            quoted = usable & ~faulty & (np.isnan(prices) | (prices == 0))
            bid, ask = (self._forward_filled(column, numbers(column, quoted)) for column in series.quote)
            # Exchanges write a missing bid or ask as zero.
            mids = np.where((bid == 0) | (ask == 0) | faulty, np.nan, (bid + ask) / 2)
            prices, crossed = np.where(quoted, mids, prices), quoted & (bid > ask)
        if len(self._plan.series) == 1 and (gaps := np.flatnonzero(np.isnan(prices) & usable & ~faulty)).size:
            skipped.append(
                Skipped.of_block("no price", block, gaps, series.columns[0], series.symbol, self._plan.symbol)
            )
        return prices * self._scale, crossed

    def _forward_filled(self, column: int, side: FloatArray) -> FloatArray:
        """Fills a bid or an ask forward for MetaTrader, which has a flags column and omits an unchanged side."""
        if "flags" not in map(plain, self._plan.header.names):
            return side
        known = np.concatenate([[self._sides.get(column, np.nan)], side])
        known = known[np.maximum.accumulate(np.where(np.isnan(known), 0, np.arange(len(known))))]
        self._sides[column] = known[-1]
        return known[1:]


def _is_crsp(plan: Plan) -> bool:
    """Whether this is CRSP data, which on a day without a trade gives the negated mid, or 0 if there is no quote."""
    series, names = plan.series[0], plan.header.names
    if len(plan.series) > 1 or series.price is None or plain(name := names[series.price]) != "prc":
        return False
    return name != series.symbol and (name == "PRC" or not _CRSP_COLUMNS.isdisjoint(map(plain, names)))
