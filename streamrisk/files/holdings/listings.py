"""Gives each instrument in a positions file a symbol of its own, and the terms that the file states."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from streamrisk.files.cells.numbers import is_gap
from streamrisk.files.cells.vocabulary import plain
from streamrisk.files.holdings.holding import FileHolding
from streamrisk.model.instruments import Instrument

# Options on these are settled in cash. Of them, only those on the OEX are American.
_INDICES = ("SPX", "XSP", "NDX", "XND", "NQX", "RUT", "MRUT", "DJX", "OEX", "XEO", "VIX", "MXEA", "MXEF")
_AMERICAN_INDICES = ("OEX",)


def separate_listings(holdings: Sequence[FileHolding], *, is_export: bool) -> Iterator[tuple[FileHolding, str]]:
    """Renames the rows that share a symbol but are not the same instrument. Yields those that need a warning."""
    by_symbol: defaultdict[str, dict[tuple[object, ...], list[FileHolding]]] = defaultdict(dict)
    securities = {each.symbol for each in holdings if each.kind != "cash"}
    securities |= {each.option.root for each in holdings if each.option}
    for holding in holdings:
        if holding.kind == "cash":
            holding.symbol += " cash" * (holding.symbol in securities)
        else:
            by_symbol[holding.symbol].setdefault(_identity(holding, is_export), []).append(holding)
    for ticker, listings in by_symbol.items():
        groups = list(listings.values())
        taken = {ticker}
        for number, group in enumerate(groups if len(groups) > 1 else ()):
            first = group[0]
            # An issuer's ticker, or a future's root, is the name of none of its contracts.
            if not number and first.kind != "bond" and "expiry" not in first.terms:
                continue
            symbol = next(name for name in _names(first, groups[0][0], ticker, number) if name not in taken)
            taken.add(symbol)
            for holding in group:
                holding.symbol = symbol
            if first.kind != "bond" and "expiry" not in first.terms:
                yield (
                    first,
                    f'{ticker} is listed above in another currency or on another exchange. This one is "{symbol}".',
                )


def _identity(holding: FileHolding, is_export: bool) -> tuple[object, ...]:
    terms = (holding.option, *holding.terms.items())
    if not is_export:
        return terms
    # A broker's exchange is where the shares were bought, and may differ for one company.
    exchange = holding.row.text("exchange") if "weight" in holding.row.table.columns else ""
    return (*terms, holding.currency, exchange, _identifier(holding) if not holding.option else "")


def _identifier(holding: FileHolding) -> str:
    cell = holding.row.text("identifier")
    return "" if is_gap(cell) else cell


def _names(holding: FileHolding, first: FileHolding, ticker: str, number: int) -> Iterator[str]:
    identifier, terms = _identifier(holding), holding.terms
    if identifier and holding.kind == "bond":
        yield identifier
    if "expiry" in terms:
        yield (
            f"{ticker} {terms['coupon'] * 100:g} {terms['expiry']}"
            if "coupon" in terms
            else f"{ticker} {terms['expiry']}"
        )
    if holding.currency != first.currency and holding.currency:
        yield f"{ticker}.{holding.currency}"
    if (exchange := plain(holding.row.text("exchange")).upper()) and holding.row.text("exchange") != first.row.text(
        "exchange"
    ):
        yield f"{ticker}.{exchange}"
    yield from filter(None, [identifier])
    yield f"{ticker}.{number + 1}"


def instrument_of(holding: FileHolding) -> Instrument:
    """A bond is returned as one, although it cannot be priced as a bond until it is given a yield."""
    fields: dict[str, Any] = dict(holding.terms)
    if option := holding.option:
        index = option.root.strip("$^.").removesuffix(".X")
        is_index = index in _INDICES or option.root[:1] in "$^" or plain(holding.row.text("class")).startswith("index")
        # Elsewhere the rules differ by exchange, and the instruments file's defaults stand.
        is_american = holding.currency in ("", "USD", "CAD")
        fields |= {"underlying": option.root, "right": option.right, "strike": option.strike, "expiry": option.expiry}
        fields["exercise"] = "american" if is_american and (not is_index or index in _AMERICAN_INDICES) else "european"
        fields["settlement"] = "physical" if is_american and not is_index else "cash"
        fields["model"] = "black-76" if holding.is_on_a_future else None
    is_known = holding.kind != "option" or option is not None
    return Instrument(
        symbol=holding.symbol,
        type=holding.kind if holding.kind and is_known else "share",
        currency=holding.currency,
        multiplier=holding.multiplier or 1.0,
        place=holding.row.place,
        **fields,
    )
