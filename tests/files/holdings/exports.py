"""Made-up portfolios, and how each broker would write them."""

import csv
import io
from dataclasses import dataclass
from datetime import date, timedelta
from xml.sax.saxutils import quoteattr

import numpy as np
import pandas as pd
from scipy.stats import norm

TODAY = date(2025, 3, 31)
RATES = {"USD": 1.0, "EUR": 1.08, "CHF": 1.13, "CAD": 0.7}
SHARES = ("ABC", "LOW", "XYZ", "CASH", "NA", "SEK")


@dataclass(frozen=True)
class Held:
    kind: str
    symbol: str  # an option's underlying, or a currency
    quantity: float
    price: float = 1.0
    size: float = 1.0
    currency: str = "USD"
    strike: float = 0.0
    expiry: date | None = None
    right: str = ""

    @property
    def amount(self):
        return round(self.quantity * self.price * self.size, 2)

    @property
    def value(self):
        return 0.0 if self.kind == "future" else self.amount * RATES[self.currency]

    @property
    def occ(self):
        return f"{self.symbol:<6}{self.expiry:%y%m%d}{self.right[0]}{round(self.strike * 1000):08d}"


def black_scholes(spot, strike, years, volatility, right):
    sign, spread = 1 if right == "CALL" else -1, volatility * years**0.5
    d1 = np.log(spot / strike) / spread + spread / 2
    return sign * (spot * norm.cdf(sign * d1) - strike * norm.cdf(sign * (d1 - spread)))


def portfolio(seed):
    random = np.random.default_rng(seed)

    def lots(most):
        return int(random.integers(1, most) * random.choice([1, 1, -1]))

    held = []
    for symbol in random.choice(SHARES, 3, replace=False).tolist():
        spot = round(random.uniform(15, 400), 2)
        held.append(Held("share", symbol, lots(3000), spot))
        for right in ("CALL", "PUT")[: random.integers(1, 3)]:
            strike, days = round(spot * random.uniform(0.9, 1.1) * 2) / 2, 4 + 7 * int(random.integers(2, 60))
            price = round(black_scholes(spot, strike, days / 365, random.uniform(0.25, 0.6), right), 2)
            held.append(Held("option", symbol, lots(40), price, 100, "USD", strike, TODAY + timedelta(days), right))
    held.append(Held("future", "MESM5", lots(9), 5000 + random.integers(4000) / 4, float(random.choice([5, 50]))))
    held.append(Held("bond", "912828XX3", 1000 * abs(lots(200)), round(random.uniform(70, 115), 3), 0.01))
    held += [Held("cash", code, lots(10**7) / 100, currency=code) for code in RATES]
    return held


def history_of(held):
    """Thirty closes that end at the portfolio's prices. The options have none."""
    last = {each.symbol: each.price for each in held if each.kind in ("share", "future", "bond")}
    last |= {"/MES": last["MESM5"], "/MESM5": last["MESM5"]} | {f"{c}USD": r for c, r in RATES.items() if c != "USD"}
    walks = np.exp(np.random.default_rng(1).normal(0, 0.01, (30, len(last))).cumsum(axis=0))
    return pd.DataFrame(walks / walks[-1] * list(last.values()), pd.bdate_range(end=TODAY, periods=30), list(last))


def table(*rows):
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()


def dollars(amount):
    return f"${amount:,.2f}" if amount >= 0 else f"(${-amount:,.2f})"


def of(held, *kinds):
    return [each for each in held if each.kind in kinds]


_CODES = {"share": "STK", "option": "OPT", "future": "FUT", "bond": "BOND"}
_FLEX = ("accountId", "currency", "assetCategory", "symbol", "multiplier", "position", "markPrice", "positionValue")


def _flex_rows(held):
    for each in of(held, *_CODES):
        symbol, size = each.occ if each.kind == "option" else each.symbol, max(each.size, 1)
        yield "U1234567", "USD", _CODES[each.kind], symbol, size, each.quantity, each.price, each.amount


def flex_xml(held):
    def element(name, **fields):
        return f"<{name} {' '.join(f'{key}={quoteattr(str(value))}' for key, value in fields.items())} />"

    rows = [element("OpenPosition", **dict(zip(_FLEX, row, strict=True))) for row in _flex_rows(held)]
    cash = {"BASE_SUMMARY": 123.0} | {each.symbol: each.quantity for each in of(held, "cash")}
    rows += [element("CashReportCurrency", accountId="U1234567", currency=c, endingCash=q) for c, q in cash.items()]
    rows.append(element("Trade", symbol="ABC", quantity=7, tradeID=1, tradePrice=3, buySell="BUY"))
    return f'<FlexQueryResponse queryName="q"><FlexStatements>{"".join(rows)}</FlexStatements></FlexQueryResponse>'


def flex_csv(held):
    names = "ClientAccountID CurrencyPrimary AssetClass Symbol Multiplier Quantity MarkPrice PositionValue"
    cash = [("U1234567", each.symbol, each.quantity) for each in of(held, "cash")]
    return table(
        *(("BOF", "U1234567"), ("BOS", "CRTT", "Cash"), ("ClientAccountID", "CurrencyPrimary", "EndingCash"), *cash),
        *(("EOS", "CRTT"), ("BOS", "POST", "Position"), names.split(), *_flex_rows(held), ("EOS", "POST")),
        *(("BOS", "PPPO", "Prior"), ("Symbol", "Quantity"), ("ABC", 999), ("EOS", "PPPO"), ("EOF", "U1234567")),
    )


def _statement(held, positions, names, classes, balances):
    rows = [("Statement", "Header", "a", "b"), (positions, "Header", "DataDiscriminator", *names.split(","))]
    for each in of(held, *_CODES):
        option = each.kind == "option" and f"{each.symbol} {each.expiry:%d%b%y} {each.strike:g} {each.right[0]}".upper()
        cells = (classes[each.kind], "USD", option or each.symbol, each.quantity, max(each.size, 1), 1, 1, each.price)
        rows += [(positions, "Data", level, *cells, each.amount, 0, "") for level in ("Summary", "Lot")]
    rows.append((balances, "Header", *"abcdefghij"))
    rows += [
        (balances, "Data", "Forex", "USD", e.symbol, e.quantity, 1, 1, 1, e.value, 0, "") for e in of(held, "cash")
    ]
    return table(*rows)


def statement(held):
    names = "Asset Category,Currency,Symbol,Quantity,Mult,Cost Price,Cost Basis,Close Price,Value,Unrealized P/L,Code"
    classes = {"share": "Stocks", "option": "Equity and Index Options", "future": "Futures", "bond": "Bonds"}
    return _statement(held, "Open Positions", names, classes, "Forex Balances")


def statement_in_japanese(held):
    names = "資産区分,通貨,シンボル,数量,乗数,取得価格,取得原価,終値,評価額,未実現損益,コード"
    return _statement(held, "建玉", names, dict.fromkeys(_CODES, "資産"), "外貨残高")


def tws(held):
    rows = [("Portfolio",)]
    rows.append(
        ["Financial Instrument Description", "Position", "Currency", "Market Price", "Market Value", "Security Type"]
    )
    for each in of(held, *_CODES):
        name = f"{each.symbol} {each.expiry:%b%Y} [{each.occ} 100]" if each.kind == "option" else each.symbol
        rows.append((name, each.quantity, "USD", each.price, each.amount, _CODES[each.kind]))
    return table(*rows, (), ("Cash Balances",), *((e.symbol, e.quantity, e.symbol) for e in of(held, "cash")))


def thinkorswim(held):
    rows = [("Position Statement for 1 (margin) on 3/31/25 11:49:04",), ("None",)]
    rows.append(("Instrument", "Qty", "Days", "Trade Price", "Mark", "P/L Open"))
    for each in of(held, "future"):
        cells = (each.price - 10, each.price, dollars(10 * each.quantity * each.size))
        rows += [("/MES", each.quantity, "", *cells), ("Micro E-mini (prev. /MESM5)", each.quantity, 81, *cells)]
    for each in of(held, "share", "option"):
        if each.kind == "share":
            rows += [(each.symbol, "", "", "", "", "$1.00"), ("SOME INC", f"{each.quantity:+}", "", 1, each.price, 0)]
        else:
            name = f"100 (Weeklys) {each.expiry:%d %b %y} {each.strike:g} {each.right}"
            rows.append((name.upper(), f"{each.quantity:+}", 9, 1, each.price, 0))
    return table(*rows, ("Cash & Sweep Vehicle", dollars(of(held, "cash")[0].quantity)), ("AVAILABLE DOLLARS", "$9"))


def thinkorswim_account(held):
    shares = [(e.symbol, "SOME INC", e.quantity, e.price, dollars(e.amount)) for e in of(held, "share")]
    options = [
        (e.symbol, f"{e.expiry:%d %b %y}".upper(), e.strike, e.right, e.quantity, e.price, dollars(e.amount))
        for e in of(held, "option")
    ]
    return table(
        *(("Account Statement for 1 since 3/30/25",), ("Cash Balance",), ("DATE", "TYPE", "BALANCE")),
        *(("3/30/25", "BAL", "1.00"), ("3/31/25", "TRD", of(held, "cash")[0].quantity)),
        *(("Equities",), ("Symbol", "Description", "Qty", "Mark", "Mark Value"), *shares, ("", "OVERALL TOTALS", "")),
        *(("Options",), ("Symbol", "Exp", "Strike", "Type", "Qty", "Mark", "Mark Value"), *options),
        *(("Profits and Losses",), ("Symbol", "Description", "Mark Value"), ("ABC", "ABC INC", "$5.00")),
    )


def tastytrade(held):
    rows = [
        [
            "Account",
            "Symbol",
            "Type",
            "Quantity",
            "Exp Date",
            "Strike Price",
            "Call/Put",
            "Bid (Sell)",
            "Ask (Buy)",
            "Net Liq",
        ]
    ]
    for each in of(held, "share", "option"):
        terms = (f"{each.expiry:%m/%d/%Y}", each.strike, each.right) if each.expiry else ("", "", "")
        names = (each.occ, "OPTION") if each.expiry else (each.symbol, "STOCK")
        rows.append(("5WX1", *names, each.quantity, *terms, each.price, each.price, each.amount))
    return table(*rows)


def etrade(held):
    rows = [("Filters applied:",), ("Symbol", "Security type(s)", "Sort by"), ("", "All", "Symbol")]
    rows.append(("Symbol", "Last Price $", "Qty #", "Price Paid $", "Value $"))
    for each in of(held, "share", "option", "bond"):
        name = each.expiry and f"{each.symbol} {each.expiry:%b %d '%y} ${each.strike:g} {each.right.title()}"
        rows += [(name or each.symbol, each.price, each.quantity, 1, each.amount), ("01/15/2021", each.price, 1, 1, 1)]
    cash = of(held, "cash")[0].quantity
    total = cash + sum(each.amount for each in of(held, "share", "option", "bond"))
    return table(*rows, ("CASH", "", "", "", cash), ("TOTAL", "", "", "", f"{total:.2f}"))


def schwab(held):
    kinds = {"share": "Equity", "option": "Option", "bond": "Fixed Income"}
    rows = [("Symbol", "Qty (Quantity)", "Price", "Mkt Val (Market Value)", "Security Type")]
    for each in of(held, *kinds):
        name = each.expiry and f"{each.symbol} {each.expiry:%m/%d/%Y} {each.strike:.2f} {each.right[0]}"
        rows.append((name or each.symbol, each.quantity, f"${each.price}", dollars(each.amount), kinds[each.kind]))
    cash = dollars(of(held, "cash")[0].quantity)
    return table(*rows, ("Cash & Cash Investments", "--", "--", cash, "Cash and Money Market"))


def fidelity(held):
    rows = [("Account Name", "Symbol", "Description", "Quantity", "Last Price", "Current Value", "Type")]
    rows.append(("Own", "SPAXX**", "HELD IN MONEY MARKET", "", "", dollars(of(held, "cash")[0].quantity), "Cash"))
    for each in of(held, "share", "option", "bond"):
        name = each.expiry and f" -{each.symbol}{each.expiry:%y%m%d}{each.right[0]}{each.strike:g}"
        rows.append(("Own", name or each.symbol, "X", each.quantity, f"${each.price}", dollars(each.amount), "Cash"))
    return table(*rows)


def fund(held):
    names = "Ticker,Asset Class,Market Value,Weight (%),Notional Value,Shares,Price,Currency,FX Rate,Market Currency"
    kinds = {"share": "Equity", "future": "Futures", "bond": "Fixed Income", "cash": "Cash"}
    rows = [names.split(",")]
    for each in of(held, *kinds):
        price, rate = 100 * RATES[each.currency] if each.kind == "cash" else each.price, RATES[each.currency]
        figures = (f"{each.value:,.2f}", 1, f"{each.amount * rate:,.2f}", each.quantity, price)
        rows.append((each.symbol, kinds[each.kind], *figures, "USD", f"{1 / rate:.2f}", each.currency))
    return table(*rows)


_ALL = ("share", "option", "future", "bond", "cash")
# Each writer, the kinds that its broker holds, and whether it has foreign cash.
LAYOUTS = {
    **dict.fromkeys((flex_xml, flex_csv, statement, statement_in_japanese, tws), (_ALL, True)),
    thinkorswim: (("share", "option", "future", "cash"), False),
    thinkorswim_account: (("share", "option", "cash"), False),
    tastytrade: (("share", "option"), False),
    **dict.fromkeys((etrade, schwab, fidelity), (("share", "option", "bond", "cash"), False)),
    fund: (("share", "future", "bond", "cash"), True),
}
