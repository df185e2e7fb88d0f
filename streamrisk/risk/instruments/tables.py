"""One unit of each instrument, as tables that kernels can read.

A unit's P&L in a scenario is the sum of its terms. A linear term is an amount of money times one row of the scenario
matrix. An option or a bond also has a term that prices it again in full.
"""

from typing import NamedTuple

import numpy as np

from streamrisk.model.arrays import FloatArray, IntArray, RecordArray
from streamrisk.risk.instruments.pricing import QUOTE, VOLATILITY, bond, option
from streamrisk.risk.jit import Row, entry_kernel, kernel, llvm_inline

# Instruments. A margined one settles every close, so that it has exposure but no value.
PAID, MARGINED, CASH, LAPSED, OPTION, BOND = range(6)
# Terms. The last three end every instrument's terms, and belong to no scenario.
DELTA, GAMMA, FX, REPRICE, WORTH, GAIN, EXPOSURE = range(7)
# Their places from the end, with that of the FX term where there is one.
FX_AT, WORTH_AT, GAIN_AT, EXPOSURE_AT = range(-4, 0)
# Ways to value a scenario, as bits of a term's `uses`.
IN_FULL, BY_DELTA, BY_DELTA_GAMMA = 1, 2, 4

INSTRUMENT = np.dtype(
    [
        ("kind", "i4"),
        ("absolute", "i4"),
        ("first_slot", "i4"),
        ("end_slot", "i4"),
        ("first_term", "i4"),
        ("end_term", "i4"),
        ("first_number", "i4"),
        ("end_number", "i4"),
        ("swing_row", "i4"),  # of the shock to a fixed volatility, or −1
        ("fx_row", "i4"),  # −1 in the base currency
        ("fx_steps", "i4"),
        ("fx_source", "i4", (2,)),
        ("fx_power", "i4", (2,)),
        ("size", "f8"),  # the multiplier, in major units of its currency
        ("opening", "f8"),  # the worth that the bar's gain counts from; the price, if margined
        ("amount", "f8"),  # money for one point of its price
        ("vega", "f8"),
    ]
)
TERM = np.dtype([("instrument", "i4"), ("kind", "i4"), ("uses", "i4"), ("row", "i4"), ("unit", "f8")])


class PricingTables(NamedTuple):
    """A slot is one factor of one instrument."""

    instruments: RecordArray
    terms: RecordArray
    sources: IntArray  # by slot: the factor's place among the market's prices
    rows: IntArray  # by slot: the factor's row of the scenario matrix
    levels: FloatArray  # by slot: the factor's price
    numbers: FloatArray  # the pricing terms of options and bonds
    scratch: FloatArray


@kernel
def _revalue_nonlinear(units: PricingTables, unit: Row) -> tuple[float, float]:
    """Sets the delta, gamma and repricing terms, and returns worth and exposure."""
    levels, numbers = units.levels[unit.first_slot : unit.end_slot], units.numbers[unit.first_number : unit.end_number]
    terms = units.terms[unit.first_term : unit.end_term]
    if unit.kind == OPTION:
        price, delta, gamma, vega = option(numbers, levels)
        exposure, bend = delta * levels[0], gamma * levels[0] * levels[0]
        terms[0]["unit"], unit.vega = unit.amount * exposure, unit.amount * vega
        if len(levels) > 1:
            terms[1]["unit"] = unit.vega * levels[1] * numbers[QUOTE]
    else:
        price, bend = bond(numbers, levels, units.scratch)
        exposure = price
        for slot in range(len(levels)):
            terms[slot]["unit"] = unit.amount * units.scratch[slot]
    terms[len(levels)]["unit"] = unit.amount * bend / 2
    terms[len(levels) + 1]["unit"] = unit.amount
    return unit.amount * price, unit.amount * exposure


@llvm_inline
def revalue(units: PricingTables, instrument: int, prices: FloatArray) -> None:
    """Brings one instrument's terms up to `prices`."""
    unit: Row = units.instruments[instrument]
    terms, amount = units.terms, unit.size
    for step in range(unit.fx_steps):
        rate = prices[unit.fx_source[step]]
        amount = amount * rate if unit.fx_power[step] > 0 else amount / rate
    unit.amount = amount
    for slot in range(unit.first_slot, unit.end_slot):
        units.levels[slot] = prices[units.sources[slot]]

    if unit.kind <= MARGINED:
        worth = exposure = amount * units.levels[unit.first_slot]
        terms[unit.first_term]["unit"] = amount if unit.absolute else exposure
    elif unit.kind == CASH:
        worth, exposure = amount, amount if unit.fx_steps else 0.0
    elif unit.kind == LAPSED:
        worth = exposure = 0.0
    else:
        worth, exposure = _revalue_nonlinear(units, unit)

    gain = worth - unit.opening
    if unit.kind == MARGINED:
        worth, gain = 0.0, amount * (units.levels[unit.first_slot] - unit.opening)
    elif unit.fx_steps:
        terms[unit.end_term + FX_AT]["unit"] = worth
    terms[unit.end_term + WORTH_AT]["unit"] = worth
    terms[unit.end_term + GAIN_AT]["unit"] = gain
    terms[unit.end_term + EXPOSURE_AT]["unit"] = exposure


@entry_kernel
def revalue_all(units: PricingTables, opens: FloatArray, prices: FloatArray) -> None:
    for instrument in range(len(units.instruments)):
        unit: Row = units.instruments[instrument]
        for closing in range(2):
            revalue(units, instrument, prices if closing else opens)
            if not closing:
                margined = unit.kind == MARGINED
                unit.opening = (
                    units.levels[unit.first_slot] if margined else units.terms[unit.end_term + WORTH_AT]["unit"]
                )


@kernel
def add_repriced(
    units: PricingTables,
    unit: Row,
    amount: float,
    levels: FloatArray,
    matrix: FloatArray,
    which: IntArray,
    out: FloatArray,
) -> None:
    """Adds to `out` the P&L of `amount` of an option or bond that stands at `levels`, in the scenarios `which`."""
    numbers, count = units.numbers[unit.first_number : unit.end_number], len(levels)
    shocked, slopes = units.scratch[: count + int(unit.swing_row >= 0)], units.scratch[count:]
    now = option(numbers, levels)[0] if unit.kind == OPTION else bond(numbers, levels, slopes)[0]
    for at in range(len(which)):
        for slot in range(count):
            shock = matrix[units.rows[unit.first_slot + slot], which[at]]
            shocked[slot] = levels[slot] * (1 + shock) if unit.kind == OPTION else levels[slot] + shock
        if unit.swing_row >= 0:
            shocked[1] = numbers[VOLATILITY] / numbers[QUOTE] * (1 + matrix[unit.swing_row, which[at]])
        price = option(numbers, shocked)[0] if unit.kind == OPTION else bond(numbers, shocked, slopes)[0]
        fx = matrix[unit.fx_row, which[at]] if unit.fx_steps else 0.0
        out[at] += amount * (price - now + fx * price)


@entry_kernel
def fill_unit_pnl(
    units: PricingTables, instruments: IntArray, use: int, matrix: FloatArray, which: IntArray, out: FloatArray
) -> None:
    """Adds to `out`, instruments × `which`, the P&L of one unit of each."""
    for place in range(len(instruments)):
        unit: Row = units.instruments[instruments[place]]
        term: Row
        for term in units.terms[unit.first_term : unit.end_term]:
            if not term.uses & use:
                continue
            if term.kind == REPRICE:
                levels = units.levels[unit.first_slot : unit.end_slot]
                add_repriced(units, unit, term.unit, levels, matrix, which, out[place])
            else:
                for at in range(len(which)):
                    out[place, at] += term.unit * matrix[term.row, which[at]]
