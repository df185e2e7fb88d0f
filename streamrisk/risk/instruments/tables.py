"""The value and scenario P&L of one unit of each instrument, in tables that compiled code can read.

A unit's P&L in a scenario is the sum of its components. A linear component is an amount of money times one row of the
scenario matrix. An option or a bond also has a component that reprices it in full.
"""

from typing import NamedTuple

import numpy as np

from streamrisk.model.arrays import FloatArray, IntArray, RecordArray
from streamrisk.risk.instruments.dispatch import price
from streamrisk.risk.instruments.kind import CASH, EXPIRED, MARGINED
from streamrisk.risk.jit import Row, entry_kernel, kernel, llvm_inline, numba_inline

# Kinds of component. Every instrument's components end with the last three, which are not part of any scenario's P&L.
DELTA, GAMMA, FX, REPRICE, WORTH, GAIN, EXPOSURE = range(7)
# Offsets from the end of an instrument's components. Only a foreign instrument that is not margined has an FX
# component.
FX_AT, WORTH_AT, GAIN_AT, EXPOSURE_AT = range(-4, 0)
# Ways to value a scenario. A component's `uses` has a bit set for each way that includes it.
IN_FULL, BY_DELTA, BY_DELTA_GAMMA = 1, 2, 4

INSTRUMENT = np.dtype(
    [
        ("pricer", "i4"),
        ("first_slot", "i4"),
        ("end_slot", "i4"),
        ("first_component", "i4"),
        ("end_component", "i4"),
        ("first_param", "i4"),
        ("end_param", "i4"),
        ("vol_shock_row", "i4"),  # the scenario row that shocks a fixed volatility, or −1
        ("fx_row", "i4"),  # the scenario row of its currency's return, or −1 in the base currency
        ("fx_steps", "i4"),  # how many exchange rates lead from its currency to the base currency
        ("fx_source", "i4", (2,)),
        ("fx_power", "i4", (2,)),
        ("size", "f8"),  # the multiplier, in major units of its currency
        ("opening", "f8"),  # the value from which the bar's gain is measured, or the price if it is margined
        ("amount", "f8"),  # the value of one point of its price, in the base currency
        ("vega", "f8"),
    ],
    align=True,
)
COMPONENT = np.dtype([("instrument", "i4"), ("kind", "i4"), ("uses", "i4"), ("row", "i4"), ("per_unit", "f8")])
# A slot is one factor of one instrument.
SLOT = np.dtype(
    [
        ("source", "i4"),  # the factor's index in the market's prices
        ("row", "i4"),  # its row of the scenario matrix
        ("absolute", "i4"),  # whether its shocks are changes, and not returns
    ]
)


class PricingTables(NamedTuple):
    instruments: RecordArray
    components: RecordArray
    slots: RecordArray
    levels: FloatArray  # by slot: the factor's price
    params: FloatArray  # the pricing parameters of repriced instruments
    scratch: FloatArray


@numba_inline
def levels_of(pricing: PricingTables, instrument: Row) -> FloatArray:
    return pricing.levels[instrument.first_slot : instrument.end_slot]


@numba_inline
def params_of(pricing: PricingTables, instrument: Row) -> FloatArray:
    return pricing.params[instrument.first_param : instrument.end_param]


@kernel
def _revalue_repriced(pricing: PricingTables, instrument: Row) -> tuple[float, float]:
    """Sets the delta, gamma and repricing components, and returns the value and the exposure."""
    levels, slopes, amount = levels_of(pricing, instrument), pricing.scratch, instrument.amount
    components = pricing.components[instrument.first_component : instrument.end_component]
    value, exposure, curvature, vega = price(instrument.pricer, params_of(pricing, instrument), levels, 0.0, slopes)
    for slot in range(len(levels)):
        components[slot]["per_unit"] = amount * slopes[slot]
    components[len(levels)]["per_unit"] = amount * curvature / 2
    components[len(levels) + 1]["per_unit"] = amount
    instrument.vega = amount * vega
    return amount * value, amount * exposure


@llvm_inline
def revalue(pricing: PricingTables, number: int, prices: FloatArray) -> None:
    """Revalues one instrument's components at `prices`."""
    instrument: Row = pricing.instruments[number]
    components, amount = pricing.components, instrument.size
    for step in range(instrument.fx_steps):
        rate = prices[instrument.fx_source[step]]
        amount = amount * rate if instrument.fx_power[step] > 0 else amount / rate
    instrument.amount = amount
    for slot in range(instrument.first_slot, instrument.end_slot):
        pricing.levels[slot] = prices[pricing.slots[slot]["source"]]

    if instrument.pricer <= MARGINED:
        worth = exposure = amount * pricing.levels[instrument.first_slot]
        absolute = pricing.slots[instrument.first_slot]["absolute"]
        components[instrument.first_component]["per_unit"] = amount if absolute else exposure
    elif instrument.pricer == CASH:
        worth, exposure = amount, amount if instrument.fx_steps else 0.0
    elif instrument.pricer == EXPIRED:
        worth = exposure = 0.0
    else:
        worth, exposure = _revalue_repriced(pricing, instrument)

    gain = worth - instrument.opening
    if instrument.pricer == MARGINED:
        worth, gain = 0.0, amount * (pricing.levels[instrument.first_slot] - instrument.opening)
    elif instrument.fx_steps:
        components[instrument.end_component + FX_AT]["per_unit"] = worth
    components[instrument.end_component + WORTH_AT]["per_unit"] = worth
    components[instrument.end_component + GAIN_AT]["per_unit"] = gain
    components[instrument.end_component + EXPOSURE_AT]["per_unit"] = exposure


@entry_kernel
def revalue_all(pricing: PricingTables, opens: FloatArray, prices: FloatArray) -> None:
    """Values every instrument at `opens`, from which the bar's gain is measured, and then at `prices`."""
    for number in range(len(pricing.instruments)):
        instrument: Row = pricing.instruments[number]
        for at_present in range(2):
            revalue(pricing, number, prices if at_present else opens)
            if at_present:
                continue
            if instrument.pricer == MARGINED:
                instrument.opening = pricing.levels[instrument.first_slot]
            else:
                instrument.opening = pricing.components[instrument.end_component + WORTH_AT]["per_unit"]


@kernel
def add_repriced(
    pricing: PricingTables,
    instrument: Row,
    amount: float,
    levels: FloatArray,
    matrix: FloatArray,
    which: IntArray,
    out: FloatArray,
) -> None:
    """Adds to `out` the P&L of `amount` of a repriced instrument in the scenarios `which`, starting from `levels`."""
    params, count = params_of(pricing, instrument), len(levels)
    shocked, slopes = pricing.scratch[:count], pricing.scratch[count:]
    now = price(instrument.pricer, params, levels, 0.0, slopes)[0]
    for at in range(len(which)):
        for place in range(count):
            slot: Row = pricing.slots[instrument.first_slot + place]
            shock = matrix[slot.row, which[at]]
            shocked[place] = levels[place] + shock if slot.absolute else levels[place] * (1 + shock)
        vol_shock = matrix[instrument.vol_shock_row, which[at]] if instrument.vol_shock_row >= 0 else 0.0
        then = price(instrument.pricer, params, shocked, vol_shock, slopes)[0]
        fx = matrix[instrument.fx_row, which[at]] if instrument.fx_steps else 0.0
        out[at] += amount * (then - now + fx * then)


@entry_kernel
def fill_unit_pnl(
    pricing: PricingTables, numbers: IntArray, use: int, matrix: FloatArray, which: IntArray, out: FloatArray
) -> None:
    """Adds the P&L of one unit of each instrument in `numbers` to `out`, which is instruments × `which`."""
    for place in range(len(numbers)):
        instrument: Row = pricing.instruments[numbers[place]]
        component: Row
        for component in pricing.components[instrument.first_component : instrument.end_component]:
            if not component.uses & use:
                continue
            if component.kind == REPRICE:
                levels = levels_of(pricing, instrument)
                add_repriced(pricing, instrument, component.per_unit, levels, matrix, which, out[place])
            else:
                for at in range(len(which)):
                    out[place, at] += component.per_unit * matrix[component.row, which[at]]
