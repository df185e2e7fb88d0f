"""Every instrument type, by the name that it has in the instruments file."""

from collections.abc import Mapping

from streamrisk.model.instruments import InstrumentType
from streamrisk.risk.instruments.bond import FixedCouponBond
from streamrisk.risk.instruments.kind import InstrumentKind
from streamrisk.risk.instruments.linear import Cash, Future, FxPair, Rate, Share, Spread
from streamrisk.risk.instruments.option import EuropeanOption

KINDS: Mapping[InstrumentType, InstrumentKind] = {
    "share": Share(),
    "future": Future(),
    "cash": Cash(),
    "fx": FxPair(),
    "spread": Spread(),
    "rate": Rate(),
    "option": EuropeanOption(),
    "bond": FixedCouponBond(),
}
