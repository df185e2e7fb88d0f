"""What brokers and funds call the classes of asset, and cash."""

import re
from typing import Literal

from streamrisk.files.cells.vocabulary import plain

AssetClass = Literal["share", "cash", "option", "future", "bond", ""]

# The first match counts: an "Equity Option" is an option, and a "Bond ETF" is a share.
_CLASSES: dict[AssetClass, re.Pattern[str]] = {
    "option": re.compile(
        r"(?!equitiesand).*(options?|optionen|opciones|opzioni|optionsonfutures)$|opt|fop$|(call|put)s?$"
    ),
    "cash": re.compile(
        r"cash|forex$|fx$|currency$|devisen$|moneymarket|coreaccount|sweep|geldmarkt|barmittel|liquidit|liquidez"
        r"|efectivo|tresorerie|especes"
    ),
    "share": re.compile(r"stk$|stock|equit(y|ies)(?!.*future)|common|aktie|action|accion|azion|.*(etfs?|funds?)$"),
    "future": re.compile(r"(equity|index|commodity|currency|bond|interestrate)*fut|terminkontrakt"),
    "bond": re.compile(r".*(bonds?|bills?|notes?|anleihen?)$|fixedincome|treasur|obliga|bonos|renten|rentafija|cds?$"),
}
_CASH_NAME = re.compile(
    r"(cash(?: ?[&_(].*| (?:and|balance|sweep|collateral|usd|equiv).*)?|.*\b(?:cash|sweep)(?: balance| vehicle)?"
    r"|pending activity|u\.?s\.? dollars?|.*\b(?:money market|deposit sweep|bank .*deposit)\b.*)",
    re.IGNORECASE,
)


def class_of(label: str) -> AssetClass:
    name = plain(label[:60])
    return next((kind for kind, pattern in _CLASSES.items() if pattern.match(name)), "")


def is_named_for_cash(name: str) -> bool:
    return bool(_CASH_NAME.fullmatch(name[:200]))
