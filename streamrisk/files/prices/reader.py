"""Reads a price table in any layout as (time, symbol, price), a block at a time. All prices are read through it."""

from collections.abc import Iterator
from datetime import date
from itertools import chain
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from streamrisk.files.cells.conventions import date_style, find_decimal
from streamrisk.files.cells.dates import Times, add_clocks, add_counts, joined_parts, read_times, to_date
from streamrisk.files.cells.numbers import is_gap, is_number, read_numbers
from streamrisk.files.cells.stamps import Style
from streamrisk.files.cells.vocabulary import PRICE_COLUMNS, is_summary, plain
from streamrisk.files.grids.arrow import distinct, take, texts_of
from streamrisk.files.grids.grid import Block, Grid, tidy
from streamrisk.files.grids.skips import Skipped
from streamrisk.files.prices.batch import Quotes
from streamrisk.files.prices.detect.header import with_dates_in_a_column
from streamrisk.files.prices.detect.labels import Labels
from streamrisk.files.prices.detect.naming import Naming
from streamrisk.files.prices.detect.plan import make_plan
from streamrisk.files.prices.detect.series import PriceSeries
from streamrisk.files.prices.pricing import Pricing
from streamrisk.files.symbols import symbol_in
from streamrisk.model.arrays import BoolArray, IntArray
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError
from streamrisk.model.file_options import FileOptions
from streamrisk.model.option_symbols import option_terms
from streamrisk.model.times import DAY


class QuoteReader:
    """Detects a table's layout, date style and decimal mark on construction, and raises InputError if it cannot."""

    def __init__(self, grid: Grid, options: FileOptions, calendar: Calendar) -> None:
        self.grid = with_dates_in_a_column(grid)
        self.plan = make_plan(self.grid, options)
        self.zone = ZoneInfo(options.timezone or self.plan.zone or calendar.zone.key)
        self.zone_is_known = bool(options.timezone or self.plan.zone)
        self.own_name = options.symbol or symbol_in(grid.stem)
        self._naming = Naming(self.grid, self.plan, self.own_name or grid.stem, options.encoding)
        self.symbols = self._naming.symbols
        self._calendar = calendar
        self._latest_year = date.today().year + 1
        self._midnights_are_dates: bool | None = None
        self._by_time: dict[int | None, list[PriceSeries]] = {}
        for series in self.plan.series:
            self._by_time.setdefault(series.time, []).append(series)

        self.labels = None
        if self.plan.label is not None:
            label = self.plan.header.fields[self.plan.label]
            self.labels = Labels(self._blocks(), label, self.plan.symbol, self.plan.wanted_label, grid.name)
        self._rest = self._blocks()
        self._first = [next(self._rest, Block.of([], len(self.plan.header.names)))]
        self.style = "ymd" if self.plan.date_parts else self._date_style(options)
        self.decimal = find_decimal(self.grid, options, self._price_cells)
        self._pricing = Pricing(self.plan, self.decimal, options.price_scale)
        self.remarks = [*self.plan.remarks, *self._pricing.remarks]

    def _date_style(self, options: FileOptions) -> Style:
        time, symbol = self.plan.series[0].time, self.plan.symbol
        columns = () if time is None else ((block.columns[time], block.lines) for block in self._detection_blocks())
        # Options with the OCC's symbols are listed in America.
        is_american = symbol is not None and self.plan.header.fields[symbol].mostly(option_terms)
        return date_style(columns, options, self.grid.place, self._latest_year, "mdy" if is_american else None)

    @property
    def is_unnamed(self) -> bool:
        """Whether the table names no symbol, so that it must come from the file's name."""
        return self.plan.symbol is None and not any(series.symbol for series in self.plan.series)

    def read(self) -> Iterator[tuple[Quotes, list[Skipped]]]:
        """Yields each block's quotes and skipped rows. It can be called only once."""
        for block in chain([self._first.pop()], self._rest):
            skipped = [Skipped.of_rows("too many cells", block.overlong)] if block.overlong else []
            priced = self.labels.select(block, skipped) if self.labels else block
            parts = [self._quotes(priced, time, series, skipped) for time, series in self._by_time.items()]
            yield parts[0] if len(parts) == 1 else Quotes.joined(parts), skipped

    def _blocks(self) -> Iterator[Block]:
        return self.grid.blocks(self.plan.header.start, len(self.plan.header.names))

    def _detection_blocks(self) -> Iterator[Block]:
        """Yields the blocks for format detection.

        The cached first one is nearly always enough, so the file is seldom reread.
        """
        yield self._first[0]
        blocks = self._blocks()
        next(blocks, None)
        yield from blocks

    def _price_cells(self) -> Iterator[tuple[int, str]]:
        wanted = [index for series in self.plan.series for index in series.columns]
        # In a comma-separated file, every decimal comma must be quoted, so the first block is enough to detect it.
        settled = self.grid.separator in (",", "")
        for block in self._first if settled else self._detection_blocks():
            for index in wanted:
                if pa.types.is_string(block.columns[index].type) or pa.types.is_large_string(block.columns[index].type):
                    cells, codes = distinct(block.columns[index].slice(0, 5000 if settled else None))
                    firsts = np.unique(codes, return_index=True)[1]
                    yield from zip(block.lines[firsts].tolist(), cells, strict=False)

    def _quotes(self, block: Block, time: int | None, series: list[PriceSeries], skipped: list[Skipped]) -> Quotes:
        times = self._times(block, time)
        usable = times.readable
        if not usable.all():
            skipped += self._undated(block, time, series, np.flatnonzero(~usable))
        codes = self._naming.codes(block, series, usable, skipped)
        usable = usable & (codes[:, 0] >= 0)
        prices, crossed = self._pricing.prices(block, series, usable, skipped)
        filled = ~np.isnan(prices.T) & usable[:, None]
        dated = self._dated(times)
        instants = np.where(dated, times.wall, times.instants(self.zone))
        if filled.shape[1] == 1 and filled.all():
            spread = np.broadcast_to(codes[:, 0], len(usable))
            return Quotes(spread, instants, times.wall, prices[0], block.lines, dated, times.zoned, crossed[0])
        rows = np.nonzero(filled)[0]
        return Quotes(
            np.broadcast_to(codes, filled.shape)[filled],
            instants[rows],
            times.wall[rows],
            prices.T[filled],
            block.lines[rows],
            dated[rows],
            times.zoned[rows],
            crossed.T[filled],
        )

    def _times(self, block: Block, time: int | None) -> Times:
        if time is None:
            times = Times.blank(len(block.lines))
            times.readable[:], times.wall[:] = True, ((self.plan.day or date.min) - to_date(0)).days * DAY
        elif self.plan.date_parts:
            stamps = joined_parts([block.columns[index] for index in self.plan.date_parts])
            times = read_times(stamps, self.style, self._latest_year)
        else:
            times = read_times(block.columns[time], self.style, self._latest_year)
        if self.plan.clock is not None and self.plan.clock_unit:
            add_counts(times, read_numbers(block.columns[self.plan.clock], self.decimal)[0], self.plan.clock_unit)
        elif self.plan.clock is not None:
            add_clocks(times, block.columns[self.plan.clock])
        return times

    def _dated(self, times: Times) -> BoolArray:
        """Marks the rows that are dates with no time.

        If every row is stamped at midnight, the timestamps count as dates, unless the bars close at midnight.
        """
        if self._midnights_are_dates is None and times.readable.any():
            stamped = times.readable & times.timed
            walls, instants = times.wall[stamped], (times.wall - times.offset)[stamped & times.zoned]
            closes = len(instants) and self._calendar.close_of(int(instants[0])) == instants[0]
            daily = not (walls % DAY).any() and (self._calendar.daily or len(np.unique(walls)) > 1)
            self._midnights_are_dates = daily and (self.plan.is_ohlc or not closes)
        if not self._midnights_are_dates:
            return ~times.timed
        midnights = times.wall % DAY == 0
        self._midnights_are_dates = bool(midnights[times.readable].all())
        return midnights if self._midnights_are_dates else ~times.timed

    def _undated(self, block: Block, time: int | None, series: list[PriceSeries], rows: IntArray) -> list[Skipped]:
        """Classifies the rows that have no readable time, separating those that lose a price from those that do not."""
        time = self.plan.clock or 0 if time is None else time
        stamps = [tidy(cell) for cell in texts_of(take(block.columns[time], rows))]
        wanted = [index for each in series for index in each.columns]
        columns = [texts_of(take(block.columns[index], rows)) for index in wanted]
        names = self.plan.header.names
        reasons: dict[str, list[int]] = {}
        for row, stamp, *cells in zip(rows.tolist(), stamps, *columns, strict=True):
            if PRICE_COLUMNS.role(stamp) == "time" or (stamp and stamp == names[time]):
                reason = "repeated header"
                self._check_header(
                    block, row, [(names[index], cell) for index, cell in zip(wanted, cells, strict=True)]
                )
            elif is_summary(stamp) or is_summary(stamp.partition(":")[0]):
                reason = "total"
            elif any(is_number(tidy(cell)) for cell in cells):
                reason = "no date" if is_gap(stamp) else "unreadable date"
            else:
                reason = "not a row of prices" if stamp or any(map(tidy, cells)) else "blank"
            reasons.setdefault(reason, []).append(row)
        if len(self._by_time) > 1:
            reasons.pop("blank", None)
        return [Skipped.of_block(reason, block, np.array(found), time) for reason, found in reasons.items()]

    def _check_header(self, block: Block, row: int, names: list[tuple[str, str]]) -> None:
        if any(plain(now) not in ("", plain(before)) and not is_number(now) for before, now in names):
            message = "A second table starts here, with other columns. Put each table in a file of its own."
            raise InputError(message, self.grid.place(int(block.lines[row])))
