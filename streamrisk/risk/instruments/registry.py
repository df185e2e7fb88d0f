"""Every instrument type, by the name that it has in the instruments file."""

from collections.abc import Mapping

from streamrisk.model.instruments import InstrumentType
from streamrisk.risk.instruments.kind import InstrumentKind
from streamrisk.risk.instruments.kinds.bond import FixedCouponBond
from streamrisk.risk.instruments.kinds.fx_forward import FxForward
from streamrisk.risk.instruments.kinds.inverse_future import InverseFuture
from streamrisk.risk.instruments.kinds.linear import Cash, Future, FxPair, Rate, Share, Spread
from streamrisk.risk.instruments.kinds.option import Option

KINDS: Mapping[InstrumentType, InstrumentKind] = {
    "share": Share(),
    "cash": Cash(),
    "fx": FxPair(),
    "spread": Spread(),
    "rate": Rate(),
    "option": Option(),
    "bond": FixedCouponBond(),
    "future": Future(),
    "inverse-future": InverseFuture(),
    "fx-forward": FxForward(),
}
