"""The price of each row and series: its own number, or else the settlement price or the mid of the quote."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from streamrisk.files.cells.numbers import price_in_32nds, read_numbers
from streamrisk.files.cells.vocabulary import plain
from streamrisk.files.grids.arrow import distinct
from streamrisk.files.grids.grid import Block, tidy
from streamrisk.files.grids.skips import Skipped
from streamrisk.files.prices.detect.plan import Plan
from streamrisk.files.prices.detect.series import PriceSeries
from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.model.file_options import DecimalMark
from streamrisk.model.size_limits import MAX_MAGNITUDE

UNSETTLED = "no trade and no settlement"
_SWISS = re.compile("\\d+['\u2019]\\d{3}")
# One Swiss price in four could be in 32nds, so this many different ones in a row hardly can.
_SURELY_32NDS = 8
_CRSP_COLUMNS = {"permno", "permco", "ncusip", "comnam", "shrout", "cfacpr", "bidlo", "askhi", "ret", "retx"}


class Pricing:
    """Extracts prices from blocks. They must come in file order, since a bid or an ask may carry over to the next."""

    def __init__(self, plan: Plan, decimal: DecimalMark, scale: float) -> None:
        self._plan = plan
        self._decimal = decimal
        self._scale = plan.vendor.scale if plan.vendor and scale == 1 else scale
        self._sides: dict[int, float] = {}
        self._is_crsp = _is_crsp(plan)
        fields = [plan.header.fields[index] for series in plan.series for index in series.columns]
        self._in_32nds = {field.index: field for field in fields if _is_in_32nds(field.cells)}
        self.remarks = list(self._doubts())

    def _doubts(self) -> Iterator[str]:
        for field in self._in_32nds.values():
            if len(set(field.cells)) < _SURELY_32NDS and all(map(_SWISS.fullmatch, field.cells)):
                yield f"{field.cells[0]} is read in points and 32nds. If it is in thousands, remove the apostrophes."
                break
        plan = self._plan
        if plan.guessed and self._scale == 1 and plan.has_whole_prices:
            cells = plan.header.fields[plan.series[0].columns[0]].cells
            if min(map(len, cells)) > 4:
                yield (
                    f"its prices are whole numbers as large as {cells[0]}. If they are in ten-thousandths, as Lean's "
                    "are, give --price-scale 0.0001."
                )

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
        if self._in_32nds or any(each.settlement is not None for each in series):
            return None
        if len(columns) != len(series) or len(series) < 2 or len({column.type for column in columns}) > 1:
            return None
        numbers, unreadable = read_numbers(pa.concat_arrays(columns), self._decimal)
        if unreadable.any() or (np.abs(numbers) > MAX_MAGNITUDE).any():
            return None
        return self._scaled(numbers.reshape(len(series), len(block.lines)))

    def _series_prices(
        self, block: Block, series: PriceSeries, usable: BoolArray, skipped: list[Skipped]
    ) -> tuple[FloatArray, BoolArray]:
        faulty = np.zeros(len(usable), np.bool_)

        def numbers(column: int, wanted: BoolArray) -> FloatArray:
            found, unreadable = self._read(block, column)
            for reason, bad in (("unreadable price", unreadable), ("infinite price", np.abs(found) > MAX_MAGNITUDE)):
                if (rows := np.flatnonzero(bad & wanted & ~faulty)).size:
                    skipped.append(Skipped.of_block(reason, block, rows, column, series.symbol, self._plan.symbol))
                    faulty[rows] = True
            return np.where(faulty, np.nan, found) if faulty.any() else found

        is_order = self._orders(block)
        prices = np.full(len(usable), np.nan) if series.price is None else numbers(series.price, usable & ~is_order)
        prices = np.where(is_order, np.nan, prices) if self._plan.trades else prices
        crossed = np.zeros(len(usable), np.bool_)
        if self._is_crsp:
            prices = np.where(prices == 0, np.nan, np.abs(prices))
        if series.settlement is not None:
            untraded = usable & ~faulty & (np.isnan(prices) | (prices == 0))
            prices = np.where(untraded, numbers(series.settlement, untraded), prices)
            # An exchange lists a contract that has neither traded nor been settled yet at zero.
            if (rows := np.flatnonzero(untraded & (prices == 0))).size:
                skipped.append(
                    Skipped.of_block(UNSETTLED, block, rows, series.settlement, series.symbol, self._plan.symbol)
                )
                prices[rows], faulty[rows] = np.nan, True
        if series.quote:
            quoted = usable & ~faulty & (np.isnan(prices) | (prices == 0))
            bid, ask = (self._forward_filled(column, numbers(column, quoted)) for column in series.quote)
            # Exchanges write a missing bid or ask as zero.
            mids = np.where((bid == 0) | (ask == 0) | faulty, np.nan, (bid + ask) / 2)
            prices, crossed = np.where(quoted, mids, prices), quoted & (bid > ask)
        is_gap = np.isnan(prices) & usable & ~faulty
        for reason, rows_of in (("no price", is_gap & ~is_order), ("an order", is_gap & is_order)):
            if len(self._plan.series) == 1 and (gaps := np.flatnonzero(rows_of)).size:
                skipped.append(
                    Skipped.of_block(reason, block, gaps, series.columns[0], series.symbol, self._plan.symbol)
                )
        return self._scaled(prices), crossed

    def _scaled(self, prices: FloatArray) -> FloatArray:
        """Dividing by 10,000 gives the nearest number to 50.01, where multiplying by 0.0001 may not."""
        divisor = round(1 / self._scale)
        return prices / divisor if divisor > 1 and 1 / divisor == self._scale else prices * self._scale

    def _read(self, block: Block, column: int) -> tuple[FloatArray, BoolArray]:
        numbers, unreadable = read_numbers(block.columns[column], self._decimal)
        if column not in self._in_32nds:
            return numbers, unreadable
        cells, codes = distinct(block.columns[column])
        # The cash market's third digit counts eighths, and it writes the fourth as a plus.
        eighths = any(cell.endswith("+") for cell in self._in_32nds[column].cells)
        parsed = np.array([price_in_32nds(tidy(cell), eighths=eighths) for cell in cells], np.float64)[codes]
        is_marked = np.array(["'" in cell for cell in cells], np.bool_)[codes]
        return np.where(is_marked | ~np.isnan(parsed), parsed, numbers), unreadable | (is_marked & np.isnan(parsed))

    def _orders(self, block: Block) -> BoolArray:
        """The rows whose price is that of an order."""
        if (trades := self._plan.trades) is None:
            return np.zeros(len(block.lines), np.bool_)
        cells, codes = distinct(block.columns[trades.column])
        return np.array([plain(cell) not in trades.labels for cell in cells], np.bool_)[codes]

    def _forward_filled(self, column: int, side: FloatArray) -> FloatArray:
        if not (self._plan.vendor and self._plan.vendor.omits_unchanged_side):
            return side
        side = np.where(side == 0, np.nan, side) if self._plan.clock_unit else side
        known = np.concatenate([[self._sides.get(column, np.nan)], side])
        known = known[np.maximum.accumulate(np.where(np.isnan(known), 0, np.arange(len(known))))]
        self._sides[column] = known[-1]
        return known[1:]


def _is_in_32nds(cells: list[str]) -> bool:
    marked = (
        [cell for cell in cells if not cell.isdigit()]
        if cells and re.search("\\d[-'\u2019]\\d", "".join(cells[:3]))
        else []
    )
    return bool(marked) and all(price_in_32nds(cell) is not None for cell in marked)


def _is_crsp(plan: Plan) -> bool:
    """Whether this is CRSP data, which on a day without a trade gives the negated mid, or 0 if there is no quote."""
    series, names = plan.series[0], plan.header.names
    if len(plan.series) > 1 or series.price is None or plain(name := names[series.price]) != "prc":
        return False
    return name != series.symbol and (name == "PRC" or not _CRSP_COLUMNS.isdisjoint(map(plain, names)))
