"""The value and scenario P&L of one unit of each instrument, in tables that compiled code can read.

A unit's P&L in a scenario is the sum of its components. A linear component is an amount of money times one row of the
scenario matrix. An option or a bond also has a component that reprices it in full, at the end of the horizon, and one
for what it gains by then if no price moves.

The latter's row is the *ageing row*. It is zero in a stress test, which is instantaneous, and 1 for a method that spans
the horizon. A method that multiplies one bar's figure by √horizon has 1 / √horizon there. A contract's shocks are then
divided by that number, and its P&L is multiplied by it, so the figure is that of a full repricing at the horizon.
Where limits have horizons of their own, each has an ageing row, and a scenario set fills only that of its horizon.
"""

from typing import NamedTuple

import numpy as np

from streamrisk.model.arrays import FloatArray, IntArray, RecordArray
from streamrisk.risk.instruments.dispatch import price
from streamrisk.risk.instruments.kind import CASH, EXPIRED, FIRST_REPRICED, FUNDED, MARGINED
from streamrisk.risk.jit import Row, entry_kernel, kernel, llvm_inline, numba_inline

# Kinds of component. Every instrument's components end with the last three, which are not part of any scenario's P&L.
DELTA, GAMMA, THETA, FX, REPRICE, WORTH, GAIN, EXPOSURE = range(8)
# These are in no scenario's P&L either. They are as `BookRow` defines them, and exist only where a limit needs them.
GREEKS = GREEK_DELTA, GREEK_GAMMA, GREEK_VEGA, GREEK_DV01 = range(8, 12)
PERCENT = 0.01
# Offsets from the end of an instrument's components. Only a foreign instrument that can have a value has an FX
# component.
FX_AT, WORTH_AT, GAIN_AT, EXPOSURE_AT = range(-4, 0)
# Ways to value a scenario. A component's `uses` has a bit set for each way that includes it.
IN_FULL, BY_DELTA, BY_DELTA_GAMMA = 1, 2, 4
# The places in `PricingTables.times`. Any further horizons follow.
NOW, HORIZON = range(2)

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
        ("ageing_row", "i4"),  # −1 if scenarios do not age it
        ("inverse", "i2"),  # whether a margined position gains the change of −1 / price
        ("accrues", "i2"),  # whether a margined position is worth its gain in the open bar, which the close will pay
        ("fx_row", "i4"),  # the scenario row of its currency's return, or −1 in the base currency
        ("fx_steps", "i4"),  # how many exchange rates lead from its currency to the base currency
        ("fx_source", "i4", (2,)),
        ("fx_power", "i4", (2,)),
        ("first_greek", "i4"),  # the first of its components for `GREEKS`, or −1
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
        ("source", "i4"),  # the factor's index in the market's prices, or −1 for the implied level
        ("row", "i4"),  # its row of the scenario matrix
        ("absolute", "i4"),  # whether its shocks are changes, and not returns
        ("basis_point", "f8"),  # how far the factor moves if all rates rise by one basis point. Only `GREEKS` need it
    ],
    align=True,
)


class PricingTables(NamedTuple):
    instruments: RecordArray
    components: RecordArray
    slots: RecordArray
    levels: FloatArray  # by slot: the factor's price
    params: FloatArray  # the pricing parameters of repriced instruments
    times: FloatArray  # the time of the valuation and the end of its horizon, as `Calendar.day_number` counts
    scratch: FloatArray


@numba_inline
def levels_of(pricing: PricingTables, instrument: Row) -> FloatArray:
    return pricing.levels[instrument.first_slot : instrument.end_slot]


@numba_inline
def params_of(pricing: PricingTables, instrument: Row) -> FloatArray:
    return pricing.params[instrument.first_param : instrument.end_param]


@kernel
def _price(
    pricing: PricingTables, instrument: Row, levels: FloatArray, when: float, vol_shock: float, wants_slopes: bool
) -> tuple[float, float, float, float]:
    """The slopes are written to `scratch`, after the room for shocked levels."""
    count, params = len(levels), params_of(pricing, instrument)
    slopes, rest = pricing.scratch[count : count + count * wants_slopes], pricing.scratch[2 * count :]
    return price(instrument.pricer, params, levels, pricing.times[NOW], when, vol_shock, slopes, rest)


@kernel
def _revalue_repriced(pricing: PricingTables, instrument: Row) -> tuple[float, float]:
    """Sets the delta, gamma, theta and repricing components, and returns the value and the exposure."""
    levels, amount, now = levels_of(pricing, instrument), instrument.amount, pricing.times[NOW]
    components, count = pricing.components[instrument.first_component : instrument.end_component], len(levels)
    value, exposure, curvature, vega = _price(pricing, instrument, levels, now, 0.0, True)
    for slot in range(count):
        components[slot]["per_unit"] = amount * pricing.scratch[count + slot]
    components[count]["per_unit"] = amount * curvature / 2
    components[count + 1]["per_unit"] = amount
    for place in range(HORIZON, len(pricing.times)):
        horizon = pricing.times[place]
        aged = _price(pricing, instrument, levels, horizon, 0.0, False)[0] if horizon > now else value
        components[count + 1 + place]["per_unit"] = amount * (aged - value)
    instrument.vega = amount * vega
    return amount * value, amount * exposure


@llvm_inline
def _set_greeks(pricing: PricingTables, instrument: Row, exposure: float) -> None:
    """An instrument whose first factor is a rate has a dv01 in place of a delta and a gamma."""
    components, count, dv01 = pricing.components, instrument.end_slot - instrument.first_slot, 0.0
    has_delta = instrument.pricer != CASH
    for place in range(count):
        slot: Row = pricing.slots[instrument.first_slot + place]
        if slot.basis_point:
            shock = slot.basis_point / (1.0 if slot.absolute else pricing.levels[instrument.first_slot + place])
            dv01 -= components[instrument.first_component + place]["per_unit"] * shock
            has_delta &= place > 0
    has_gamma = has_delta and instrument.pricer >= FIRST_REPRICED
    gamma = 2 * components[instrument.first_component + count]["per_unit"] if has_gamma else 0.0
    components[instrument.first_greek]["per_unit"] = exposure * PERCENT if has_delta else 0.0
    components[instrument.first_greek + 1]["per_unit"] = gamma * (PERCENT * PERCENT)
    components[instrument.first_greek + 2]["per_unit"] = instrument.vega * PERCENT
    components[instrument.first_greek + 3]["per_unit"] = dv01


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
        source = pricing.slots[slot]["source"]
        if source >= 0:
            pricing.levels[slot] = prices[source]

    if instrument.pricer <= MARGINED:
        worth = exposure = amount * pricing.levels[instrument.first_slot]
        if instrument.inverse:
            exposure = amount / pricing.levels[instrument.first_slot]
            pricing.levels[instrument.first_slot] = -1 / pricing.levels[instrument.first_slot]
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
        gain = amount * (pricing.levels[instrument.first_slot] - instrument.opening)
        worth = gain if instrument.accrues else 0.0
    if instrument.fx_steps and (instrument.pricer != MARGINED or instrument.accrues):
        components[instrument.end_component + FX_AT]["per_unit"] = worth
    components[instrument.end_component + WORTH_AT]["per_unit"] = worth
    components[instrument.end_component + GAIN_AT]["per_unit"] = gain
    components[instrument.end_component + EXPOSURE_AT]["per_unit"] = exposure
    if instrument.first_greek >= 0:
        _set_greeks(pricing, instrument, exposure)


@entry_kernel
def revalue_all(pricing: PricingTables, prices: FloatArray) -> None:
    for number in range(len(pricing.instruments)):
        revalue(pricing, number, prices)


@entry_kernel
def open_all(pricing: PricingTables, opens: FloatArray, opens_with_dividends: FloatArray) -> None:
    """Sets what each instrument's gain is measured from. Only a funded one's holder receives a dividend."""
    for number in range(len(pricing.instruments)):
        instrument: Row = pricing.instruments[number]
        revalue(pricing, number, opens if instrument.pricer == FUNDED else opens_with_dividends)
        if instrument.pricer == MARGINED:
            instrument.opening = pricing.levels[instrument.first_slot]
        else:
            instrument.opening = pricing.components[instrument.end_component + WORTH_AT]["per_unit"]


@entry_kernel
def model_price(pricing: PricingTables, number: int, implied: float) -> float:
    """A repriced instrument's present price at this implied level, which stays in the tables."""
    instrument: Row = pricing.instruments[number]
    pricing.levels[instrument.end_slot - 1] = implied
    return _price(pricing, instrument, levels_of(pricing, instrument), pricing.times[NOW], 0.0, False)[0]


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
    if not len(which):
        return
    when, stretch, count = pricing.times[NOW], 1.0, len(levels)
    for place in range(len(pricing.times) - HORIZON if instrument.ageing_row >= 0 else 0):
        if matrix[instrument.ageing_row + place, 0]:
            when, stretch = pricing.times[HORIZON + place], 1 / matrix[instrument.ageing_row + place, 0]
    shocked, unshocked = pricing.scratch[:count], _price(pricing, instrument, levels, when, 0.0, False)[0]
    for at in range(len(which)):
        for place in range(count):
            slot: Row = pricing.slots[instrument.first_slot + place]
            shock = stretch * matrix[slot.row, which[at]]
            shocked[place] = levels[place] + shock if slot.absolute else levels[place] * (1 + shock)
        vol_shock = matrix[instrument.vol_shock_row, which[at]] if instrument.vol_shock_row >= 0 else 0.0
        then = _price(pricing, instrument, shocked, when, vol_shock, False)[0]
        fx = stretch * matrix[instrument.fx_row, which[at]] if instrument.fx_steps else 0.0
        out[at] += amount / stretch * (then - unshocked + fx * then)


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
