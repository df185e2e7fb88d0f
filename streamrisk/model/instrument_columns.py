"""The names of an instrument's terms, and how they are told from its further columns."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

from streamrisk.model.errors import InputError
from streamrisk.model.instruments import Instrument, column_key

# Common columns that would otherwise look like misspellings of ones that are read.
_HARMLESS = {"rating", "country", "sector", "size", "site", "mode", "cost"}


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


# What files call each term, in lower-case letters and digits. The earlier name is preferred.
TERM_COLUMNS: Mapping[str, tuple[str, ...]] = {
    "type": _words("type kind instrumenttype securitytype assettype assetclass class typ art tipo soort"),
    "currency": _words(
        "marketcurrency marktwahrung handelswahrung devisedumarche devisedemarche divisademercado valutadimercato "
        "marktvaluta localcurrency tradingcurrency pricecurrency quotecurrency currency ccy crncy curr currencycode "
        "currencyprimary wahrung waehrung devise monnaie moneda divisa valuta moeda waluta валюта"
    ),
    "multiplier": _words(
        "multiplier mult contractsize contractmultiplier pointvalue lotsize multiplikator multiplicateur multiplicador"
    ),
    "shock": _words("shock shocks shocktype"),
    "proxy": _words("proxy proxysymbol"),
    "beta": _words("beta proxybeta"),
    "underlying": _words("underlying underlier underlyingsymbol basiswert sousjacent subyacente sottostante"),
    "right": _words("right callput putcall optiontype cp"),
    "strike": _words("strike strikeprice exerciseprice basispreis forwardrate"),
    "expiry": _words(
        "expiry expirydate expiration expirationdate expires maturity maturitydate falligkeit verfall echeance "
        "vencimiento scadenza"
    ),
    "model": _words("model pricingmodel"),
    "volatility": _words("volatility vol impliedvolatility impliedvol iv sigma volatilitat volatilite volatilidad"),
    "volatility_symbol": _words("volatilitysymbol volsymbol ivsymbol impliedvolatilitysymbol"),
    "rate": _words("rate interestrate riskfreerate zins"),
    "dividend_yield": _words("dividendyield divyield dividend foreignrate"),
    "coupon": _words("coupon couponrate kupon cupon cedola"),
    "frequency": _words("frequency couponfrequency freq couponsperyear"),
    "face": _words("face facevalue par parvalue principal nominal nennwert"),
    "yield_symbol": _words("yieldsymbol yield"),
    "curve": _words("curve zerocurve"),
    "quote": _words("quote quoteunit"),
    "exercise": _words("exercise exercisestyle exercisetype"),
    "settlement": _words("settlement settlementtype settlementmethod"),
    "calendar": _words("calendar tradingcalendar"),
    "dv01": _words("dv01 bpv pv01"),
    "curve_type": _words("curvetype"),
    "foreign_curve": _words("foreigncurve"),
}


def misspelling_of(name: str, absent: Mapping[str, str]) -> str | None:
    """The key that a name was probably meant to be. `absent` maps each name of a column that is missing to its key."""
    for near in [] if name in _HARMLESS else get_close_matches(name, absent, n=1, cutoff=0.75):
        if abs(len(near) - len(name)) <= 2 and near[0] == name[0] and (len(near) > 4 or near == absent[near]):
            return absent[near]
    return None


def with_attributes(message: dict[str, Any]) -> dict[str, Any]:
    """Moves the further columns of a message's `instrument` into its `attributes`.

    A name that may stand for a term is refused, since the term would silently keep its default.
    """
    given, terms = message.get("instrument"), Instrument.__struct_fields__
    if not isinstance(given, dict) or not isinstance(given.get("attributes", {}), dict) or given.keys() <= {*terms}:
        return message
    names = {_plain(name): key for key, others in TERM_COLUMNS.items() for name in (*others, key)}
    absent, further = {name: key for name, key in names.items() if key not in given}, {}
    for name in (name for name in given if name not in terms and given[name] is not None):
        if meant := absent.get(_plain(name)) or (_plain(name) not in names and misspelling_of(_plain(name), absent)):
            cure = f'Did you mean "{meant}"? If not, put it under "attributes".'
            raise InputError(f'The instrument\'s field "{name}" is unknown. {cure}', key=name)
        further[name] = str(given[name]) if isinstance(given[name], int | float) else given[name]
    own = {name: value for name, value in given.items() if name in terms}
    return message | {"instrument": own | {"attributes": further | given.get("attributes", {})}}


def _plain(name: str) -> str:
    return column_key(name).replace("_", "")
