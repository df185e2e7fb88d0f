"""A broker's export gives the broker's value."""

import gzip
from datetime import date

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

from streamrisk.engine.offline.assess import assess
from streamrisk.files.setup import read_setup
from streamrisk.model.errors import InputError
from streamrisk.model.option_symbols import option_terms
from tests.files.holdings import exports
from tests.files.holdings.exports import LAYOUTS, TODAY, black_scholes, history_of, portfolio
from tests.files.reading import inspect, settings_from, write

RISK = {"risk": {"window": 29, "confidence": [0.9], "methods": ["historical"], "time_decay": False}}
EXPORT = "Symbol,Quantity,Price,Market Value,Asset Class\n"


def read(folder, text, history, instruments=None, **settings):
    if isinstance(history, dict):
        history = pd.DataFrame(np.outer(1 + 0.01 * np.sin(np.arange(-29, 1)), list(history.values())), None, history)
        history.index = pd.bdate_range(end=TODAY, periods=30)
    return read_setup(
        settings_from(RISK | settings),
        {},
        prices=history,
        positions=write(folder, text, "export.csv"),
        instruments=instruments and write(folder, instruments, "instruments.csv"),
    )


def value_of(setup):
    return sum(book.value for book in assess(setup).books())


def rows_of(folder, text, *keys):
    return [tuple(map(row.get, ("symbol", "quantity", *keys))) for row in inspect(write(folder, text))["positions"]]


@pytest.mark.parametrize("writer", LAYOUTS, ids=lambda writer: writer.__name__)
def test_a_portfolio_reads_back_to_its_value_in_each_layout(tmp_path, writer):
    kinds, has_foreign_cash = LAYOUTS[writer]
    for seed in range(8):
        whole = portfolio(seed)
        held = [each for each in whole if each.kind in kinds and (has_foreign_cash or each.currency == "USD")]
        setup = read(tmp_path, writer(held), history_of(whole))
        assert value_of(setup) == pytest.approx(sum(each.value for each in held), abs=0.02), seed
        futures = [row.multiplier for row in setup.instruments if row.type == "future"]
        assert futures == [each.size for each in held if each.kind == "future"]
        assert [warning for warning in setup.warnings if "is implied from this file's price" not in warning] == []
        for total in inspect(str(tmp_path / "export.csv"))["totals"]:
            assert total["ours"] == pytest.approx(total["file"], abs=0.05)


def test_var_of_shares_and_listed_options_needs_no_other_file(tmp_path):
    held = exports.of(portfolio(3), "share", "option", "cash")
    history = history_of(portfolio(3))
    returns, pnl = history.pct_change().iloc[1:], 0
    for each in exports.of(held, "share", "option"):
        spot = history[each.symbol].iloc[-1]
        if each.kind == "share":
            pnl += each.quantity * spot * returns[each.symbol]
            continue
        terms = (each.strike, (each.expiry - TODAY).days / 365)
        volatility = brentq(lambda v, e=each, s=spot, t=terms: black_scholes(s, *t, v, e.right) - e.price, 0.01, 3)
        prices = black_scholes(spot * (1 + returns[each.symbol]), *terms, volatility, each.right)
        pnl += 100 * each.quantity * (prices - each.price)
    (row,) = assess(read(tmp_path, exports.schwab(held), history)).risk()
    assert row.var == pytest.approx(-np.sort(pnl)[2], rel=1e-7)


@pytest.mark.parametrize(
    "symbol",
    [
        *("ABC   250620C00052500", "ABC250620C00052500", "O:ABC250620C00052500", "-ABC250620C52.5", ".ABC250620C52.5"),
        *("ABC 20JUN25 52.5 C", "ABC 06/20/2025 52.50 C", "ABC Jun 20 '25 $52.50 Call", "ABC JUN 20 2025 $52.5 CALL"),
        *("ABC 6/20/2025 Call $52.50", "ABC US 06/20/25 C52.5 Equity", "ABC_062025C52.5", "ABC20Jun25C52.50"),
        *("ABC 250620 C 52.50", "ABC Jun20'25 52.5 CALL", "ABC 2025-06-20 52.5 C", "ABC 20-Jun-2025 52.5 Call"),
    ],
)
def test_each_brokers_spelling_of_an_option_gives_its_terms(symbol):
    assert option_terms(symbol) == ("ABC", date(2025, 6, 20), "call", 52.5)


@pytest.mark.parametrize(
    "symbol", ["ABC", "BRK.B", "600519", "ESZ4", "ABC251320C55", "BTC-27DEC24-60000-C", "912828XC3"]
)
def test_other_symbols_are_no_listed_options(symbol):
    assert option_terms(symbol) is None


def test_option_on_a_share_is_american_and_one_on_an_index_is_not(tmp_path):
    text = EXPORT + "BRKB250620C500,1,20,2000,\nBRK.B,1,500,500,\nSPXW250620P5000,-1,60,-6000,"
    setup = read(tmp_path, text, {"BRK-B": 500, "^GSPC": 5600})
    terms = [(row.underlying, row.exercise, row.settlement) for row in setup.instruments]
    assert terms == [("BRK.B", "american", "physical"), ("SPX", "european", "cash")]
    assert value_of(setup) == pytest.approx(-3500)


def test_option_on_a_future_takes_the_multiplier_that_its_value_shows(tmp_path):
    setup = read(tmp_path, EXPORT + "./ESM5 EW3K5 250516P5400,-2,40.25,-4025,Future Option", {"/ESM5": 5600})
    assert [(row.type, row.multiplier) for row in setup.instruments] == [("option", 50), ("future", 50)]
    assert value_of(setup) == pytest.approx(-4025)


def test_old_export_implies_its_volatility_at_its_own_date(tmp_path):
    held = exports.of(portfolio(5), "share", "option", "cash")
    history = history_of(portfolio(5))
    later = pd.concat([history, history.iloc[-1:].set_axis([pd.Timestamp("2025-04-07")]) * 1.04])
    first, second = (read(tmp_path, exports.schwab(held), prices).instruments for prices in (history, later))
    assert [row.volatility for row in first] == [row.volatility for row in second]


def test_price_below_the_intrinsic_value_is_warned_of(tmp_path):
    setup = read(tmp_path, EXPORT + "ABC250620C40,1,2,200,", {"ABC": 50})
    assert "which no volatility gives with ABC at 50" in setup.warnings[0]
    assert value_of(setup) == pytest.approx(1000)


def test_instruments_row_wins_and_takes_the_rest_from_the_file(tmp_path):
    text = EXPORT + "-ABC250620C55,2,2,400,"
    setup = read(tmp_path, text, {"ABC": 50}, "symbol,multiplier,volatility\nABC   250620C00055000,10,30%")
    assert value_of(setup) == pytest.approx(20 * black_scholes(50, 55, 81 / 365, 0.3, "CALL"))
    assert any("is 100 here, but 10 at" in warning for warning in setup.warnings)


def test_future_without_a_multiplier_is_asked_for_and_then_read(tmp_path):
    text = EXPORT + "/ESM5,2,5600.25,-137.50,Future"
    with pytest.raises(InputError, match=r'line 2: The multiplier of the future "/ESM5".*"symbol,multiplier"'):
        read(tmp_path, text, {"/ESM5": 5600})
    (book,) = assess(read(tmp_path, text, {"/ESM5": 5600}, "symbol,multiplier\n/ESM5,50")).books()
    assert (book.value, book.net) == (0, pytest.approx(560_000))


BONDS = (
    "Issuer Ticker,Asset Class,Market Value,Weight (%),Par Value,ISIN,Price,Maturity,Coupon (%)\n"
    'T,Fixed Income,"99,789.00",50,"100,000",US1,98.00,"Apr 15, 2030",3.90\n'
    'T,Fixed Income,"101,878.00",50,"100,000",US2,100.00,"Nov 15, 2035",5.00'
)


def test_bonds_of_one_issuer_are_not_merged_and_are_in_per_cent_of_face(tmp_path):
    setup = read(tmp_path, BONDS, {"US1": 98, "US2": 100})
    assert (value_of(setup), setup.warnings) == (pytest.approx(198_000), ())


def test_bond_without_a_history_needs_only_its_yield(tmp_path):
    with pytest.raises(InputError, match=r'"US1" has no price history.*yield_symbol'):
        read(tmp_path, BONDS, {"Y5": 4.2})
    setup = read(tmp_path, BONDS, {"Y5": 4.2}, "symbol,yield_symbol\nUS1,Y5\nUS2,Y5")
    accrued = 1950 * 167 / 182 + 2500 * 136 / 181
    assert value_of(setup) == pytest.approx(198_000 + accrued, abs=0.01)


@pytest.mark.parametrize(
    ("row", "quantity", "said"),
    [
        ("ABC,100,50,3700,Equity", 100, "ABC is 100 × 50, which is not the file's value of 3,700.00"),
        ("ABC,100,50,-5000,Equity", -100, "is taken as short"),
        ("ABC,100,50,50000,", 100, "ABC is 100 × 50, which is not"),
        ("ES,2,5000,500000,", 2, "makes its multiplier 50"),
        ("ABC250620C55,1,2.00,120,Option", 1, "is taken at 1.2, as its value says, and not at its price of 2"),
        (
            "ABC,1,5,5,\nDate,Action,Symbol,Quantity\n2025-03-17,Buy,ABC,1\nFund Name,Total Value\nPlan,70",
            1,
            "Plan, 70",
        ),
        (",5,10,50,Equity\nABC,1,1.5,1.5,", 1, "left out (no symbol)"),
        ("ABC,1,50,50,\nTotal,,,80,", 1, "the file's total is 80.00, but its rows come to 50.00"),
    ],
)
def test_row_that_does_not_reconcile_is_never_valued_in_silence(tmp_path, row, quantity, said):
    found = inspect(write(tmp_path, EXPORT + row))
    (warning,) = found["warnings"]
    assert said in warning and found["positions"][0]["quantity"] == quantity


def test_repeats_of_one_kind_become_one_line_with_a_count(tmp_path):
    found = inspect(write(tmp_path, EXPORT + "\n".join(f"S{n}X,100,50,{3700 + n},Equity" for n in range(40))))
    (warning,) = found["warnings"]
    assert "There are 39 more like this: S1X (line 3), " in warning
    assert found["totals"] == [{"currency": "USD", "file": 40 * 3700 + 780, "ours": 200_000}]


FUND = "Ticker,Asset Class,Market Value,Weight (%),Shares,Price,Currency,FX Rate,Market Currency\n"


def test_prices_in_the_funds_currency_and_cash_named_like_a_share(tmp_path):
    text = FUND + "SEK,Equity,1500,1,100,15,USD,1.6,AUD\nSEK,Cash,1000,1,10000,10,USD,10,SEK\n"
    text += "COLLAT,Cash Collateral and Margins,500,1,500,100,USD,1,USD\n1111,Equity,20000,1,1000,20,USD,150,JPY"
    setup = read(tmp_path, text, {"SEK": 24, "AUDUSD": 0.625, "USDSEK": 10, "1111": 3000, "USDJPY": 150})
    assert (value_of(setup), setup.warnings) == (pytest.approx(23_000), ())


def test_value_in_the_base_currency_is_checked_against_the_historys_rate(tmp_path):
    text = "Symbol,Quantity,Price,Currency,Market Value\nSAP,10,200,EUR,{}"
    assert read(tmp_path, text.format(2200), {"SAP": 200, "EURUSD": 1.1}).warnings == ()
    (warning,) = read(tmp_path, text.format(22_000), {"SAP": 200, "EURUSD": 1.1}).warnings
    assert "is 11 times its quantity, price and multiplier, but EUR is at 1.1" in warning


def test_dollar_signs_give_the_currency_where_the_base_is_another(tmp_path):
    text = "Symbol,Quantity,Price,Value\nABC,10,$50.00,$500.00\nCash,,,$50.00"
    assert value_of(read(tmp_path, text, {"ABC": 50, "EURUSD": 1.1}, currency="EUR")) == pytest.approx(500)


def test_history_of_another_security_is_warned_of(tmp_path):
    (warning,) = read(tmp_path, EXPORT + "ABC,10,50,500,", {"ABC": 12.5}).warnings
    assert "ABC is at 50 in the positions file, but at 12.5 in the history" in warning


def test_statement_with_headings_and_a_row_of_cash_that_lacks_a_cell(tmp_path):
    text = (
        "Symbol/CUSIP,Description,Quantity,Price,Beginning Value,Ending Value,Cost Basis\nX00000001,,,,,,\nStocks\n"
        "CASH,PATHWARD,10,70,1,700,1\nBonds\n900000AA1,BILL,20000,99.00,N/A,19800.00,1\nCore Account\n"
        "CASH,3000.00,1,2500.00,3000.00,N/A,"
    )
    setup = read(tmp_path, text, {"CASH": 70, "900000AA1": 99})
    assert (value_of(setup), setup.warnings) == (pytest.approx(23_500), ())


def test_fund_is_read_by_its_holdings_ticker_and_not_its_own(tmp_path):
    text = 'FundTicker,HoldingsTicker,Shares,MarketValue,Weight,Name\nFUND,ABC ,"1,000","50,000.00",100,Abc Inc'
    assert rows_of(tmp_path, text) == [("ABC", 1000)]


def test_statement_with_one_currency_has_its_cash_only_in_the_summary(tmp_path):
    text = (
        "Statement,Header,Feldname,Feldwert\nKontoinformation,Header,Feldname,Feldwert\n"
        "Kontoinformation,Data,Basiswährung,EUR\nCash-Bericht,Header,Übersicht,Währung,Gesamt\n"
        "Cash-Bericht,Data,Endbarsaldo,Basiswährungsübersicht,77.5\n"
        "Offene Positionen,Header,DataDiscriminator,Vermögenswertkategorie,Währung,Symbol,Menge,Schlusskurs,Wert\n"
        "Offene Positionen,Data,Summary,Aktien,EUR,ABC,100,50,5000"
    )
    assert rows_of(tmp_path, text, "currency") == [("ABC", 100, "EUR"), ("EUR", 77.5, "EUR")]


def test_report_of_several_days_gives_the_last(tmp_path):
    text = "ReportDate,Symbol,Quantity\n20250328,ABC,5\n20250328,OLD,1\n20250331,ABC,7"
    assert rows_of(tmp_path, text) == [("ABC", 7)]
    assert "name that column" in inspect(write(tmp_path, text.replace("ReportDate", "date")))["warnings"][0]


def test_later_table_is_read_unless_it_repeats_the_first(tmp_path):
    text = "Symbol,Qty,Price,Value\nABC,1,5,5\nOptions\nQty,Symbol,Price,Value\n2,{},3,600"
    assert rows_of(tmp_path, text.format("ABC250620C55"), "multiplier") == [("ABC", 1, None), ("ABC250620C55", 2, 100)]
    with pytest.raises(InputError, match="line 4: A second table starts here, and repeats"):
        rows_of(tmp_path, text.format("ABC"))


def test_treasury_future_in_32nds_shows_its_multiplier(tmp_path):
    assert rows_of(tmp_path, EXPORT + "ZNM5,2,110'165,221031.25,Futures", "multiplier") == [("ZNM5", 2, 1000)]


def test_levered_weights_that_add_up_to_one_are_not_per_cent(tmp_path):
    assert rows_of(tmp_path, "symbol,weight\nA,12\nB,-11", "weight") == [("A", None, 12), ("B", None, -11)]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('<!DOCTYPE a [<!ENTITY e "ABC">]><FlexQueryResponse><OpenPosition symbol="&e;"/>', "DOCTYPE is not read"),
        ('<FlexQueryResponse a="1">\n<OpenPosition symbol="&e;" position="1"/>', "line 2: .*undefined entity"),
        ('<FlexQueryResponse a="1"><OpenPosition symbol="A" position="1"/>', "damaged or cut short"),
        ('<FlexQueryResponse a="1">' + "<a>" * 200, "nested more than 100"),
        ('<FlexQueryResponse a="1"><Other b="2"/></FlexQueryResponse>', "has no Open Positions"),
        ('<rates day="1"><rate a="2"/></rates>', "only XML layout that is supported"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_xml_is_refused(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        inspect(write(tmp_path, text, "flex.xml"))


def test_xml_is_under_the_limit_on_inflation(tmp_path):
    packed = gzip.compress(b'<FlexQueryResponse a="1">' + b" " * 40_000_000, 1)
    with pytest.raises(InputError, match="inflates to more than"):
        inspect(write(tmp_path, packed, "flex.xml.gz"), max_inflation=20)


@pytest.mark.parametrize("has_ledger", [False, True])
@pytest.mark.parametrize("option", ["ABC250331C45", "ABC250331P55"])
def test_option_in_the_money_on_its_last_day_is_worth_its_payoff(tmp_path, option, has_ledger):
    setup = read(tmp_path, f"{EXPORT}{option},10,5,5000,\nABC,100,50,5000,", {"ABC": 50}, cash_ledger=has_ledger)
    assert value_of(setup) == pytest.approx(10_000)


def test_last_trade_far_from_the_bid_makes_no_multiplier(tmp_path):
    assert rows_of(tmp_path, EXPORT + "-ABC250718C250,-10,0.10,-10,", "multiplier") == [("-ABC250718C250", -10, 100)]


def test_option_on_a_future_is_not_bound_to_the_share_with_that_ticker(tmp_path):
    with pytest.raises(InputError, match="cannot be an option on ES at 64"):
        read(tmp_path, EXPORT + "ES 18JUL25 6200 C,1,40.25,2012.5,Options On Futures", {"ES": 64})


@pytest.mark.parametrize(
    "text",
    [
        "Symbol,Quantity,Price,Currency,Market Value\nVOD,1000,73,GBX,730",
        "Symbol,Quantity,Price,Currency,Market Value\nVOD,1000,73,GBP,730",
        "Symbol,Qty,Price,Market Value\nVOD,1000,73.00p,£730.00",
        "Code,Units held,Price (pence),Value (£)\nVOD,1000,73.00,730.00",
        "Code,Units held,Price,Value (GBP)\nVOD,1000,73.00,730.00",
    ],
)
def test_price_in_pence_is_divided_by_100_once(tmp_path, text):
    setup = read(tmp_path, text, {"VOD": 73, "GBPUSD": 1.35})
    assert (value_of(setup), setup.warnings) == (pytest.approx(730 * 1.35), ())


def test_fund_is_a_share_whatever_class_it_is_listed_under(tmp_path):
    prices = {"SGOV": 100.5, "DBMF": 25, "TLT": 86, "FXE": 105}
    classes = dict(zip(prices, ("Cash", "Futures", "Bond", "Currency"), strict=True))
    setup = read(tmp_path, EXPORT + "\n".join(f"{s},10,{p},{10 * p},{classes[s]}" for s, p in prices.items()), prices)
    (book,) = assess(setup).books()
    assert (book.value, book.gross, setup.warnings) == (pytest.approx(3165), pytest.approx(3165), ())


def test_row_without_a_price_is_reconciled_with_the_history(tmp_path):
    text = "CUSIP,Shares/Par Value,MarketValue,Weight,{}\n912828XX3,100000,98500,100,{}"
    setup = read(tmp_path, text.format("Coupon Rate,Maturity Date", "4.5,05/15/2030"), {"912828XX3": 98})
    assert (value_of(setup), setup.warnings) == (pytest.approx(98_000), ())
    (warning,) = read(tmp_path, text.format("Sector", "x"), {"912828XX3": 98}).warnings
    assert "If it is a bond, give it the multiplier 0.01" in warning
    assert (
        read(tmp_path, text.format("Sector", "x"), {"912828XX3": 98}, "symbol,multiplier\n912828XX3,0.01").warnings
        == ()
    )
