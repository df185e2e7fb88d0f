"""What the price moves of the open bar have gained one unit of each instrument, at earlier times and now."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamrisk.model.arrays import BoolArray, FloatArray
from streamrisk.risk.instruments.layout import InstrumentLayout
from streamrisk.risk.instruments.tables import revalue_all
from streamrisk.risk.market.sub_bars import widened
from streamrisk.risk.market.window import Market


class OpenBarGains(NamedTuple):
    """The tables are instruments × points: the fixings, the settled prices and the latest, as `adaptive` reads them.

    Only the risk factors differ between the points. Decay, coupons and a contract's own price are no market move.
    """

    gains: FloatArray
    unmoved: FloatArray  # by instrument: its `gain_carriers` component if no factor had moved
    rates: FloatArray  # the change of the instrument's currency, as a share of its present rate


def open_bar_gains(layout: InstrumentLayout, market: Market, fixings: int, excluded: BoolArray) -> OpenBarGains:
    gains, rates = np.zeros((2, len(layout.symbols), fixings + 2))
    if market.open_bar is None:
        return OpenBarGains(gains, np.zeros(len(gains)), rates)
    pricing = layout.pricing_tables(replace(market, prices=market.opens))
    places = layout.gain_carriers
    unmoved, opening = pricing.components["per_unit"][places], pricing.instruments["amount"].copy()
    points = [*market.open_bar.fixings, market.open_bar.settled, market.prices][-fixings - 2 :]
    for column, point in enumerate(points, fixings + 2 - len(points)):
        prices = widened(point, len(market.opens))
        revalue_all(pricing, np.where(np.isnan(prices), market.opens, prices))
        gains[:, column] = pricing.components["per_unit"][places] - unmoved
        rates[:, column] = pricing.instruments["amount"] - opening
    rates /= pricing.instruments["amount"][:, None]
    gains[excluded] = rates[excluded] = unmoved[excluded] = 0.0
    return OpenBarGains(gains, unmoved, rates)
