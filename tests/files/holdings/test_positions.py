"""Positions, instruments, and how they meet the prices."""

from datetime import date

import pandas as pd
import pytest

from streamrisk.files.holdings.instruments import read_instruments
from streamrisk.files.holdings.positions import read_positions
from streamrisk.files.setup import load_setup, read_setup
from streamrisk.model.errors import InputError
from streamrisk.model.file_options import FileOptions
from tests.files.reading import by_symbol, inspect, settings_from, write

LISTS = {
    "own": "symbol,quantity\nACME,1200\nBOLT,-300",
    "no header": "ACME,1200\nBOLT,-300",
    "German": "Depotübersicht\n\nKürzel;Stück;Kurs;Kurswert\nACME;1.200;38,30;45.960,00\nBOLT;-300;12,00;-3.600,00\n"
    "Summe;;;42.360,00",
    "total that adds up": "Ticker,Shares\nACME,1200\nBOLT,-300\nTOTAL,900\nEnd of report",
    "sides": "symbol,side,qty\nACME,Long,1200\nBOLT,SHORT,300",
    "sides under another name": "symbol,type,qty\nACME,Long,1200\nBOLT,Short,300",
    "schwab": '"Positions for account X as of 09:30 PM ET, 2020/03/13"\n\n'
    '"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)",\n'
    '"ACME","ACME INC","1,200","$38.30","$45,960",\n'
    '"BOLT","BOLT CORP","-300","$12","-$3,600",\n"Cash & Cash Investments","--","--","--","$5.00",\n'
    '"Account Total","--","--","--","$42,365",',
    "fidelity": "Account Number,Account Name,Symbol,Description,Quantity,Last Price,Current Value,Type\n"
    "X1,Own,SPAXX**,MONEY MARKET,,,$25.00,Cash,\nX1,Own,ACME,ACME INC,1200,$38.30,$45960.00,Cash,\n"
    "X1,Own,BOLT,BOLT CORP,-300,$12.00,-$3600.00,Short,\nX1,Own,Pending Activity,,,,$1.00,,\n\n"
    '"Date downloaded 03/13/2020"',
    "vanguard": "Account Number,Investment Name,Symbol,Shares,Share Price,Total Value,\n1,Acme,ACME,1200,38.3,45960,\n"
    "1,Bolt,BOLT,-300,12,-3600,\n\n\nAccount Number,Trade Date,Transaction Type,Symbol,Shares\n1,2020-03-12,Buy,ACME,7",
    "interactive brokers": "Statement,Header,Field Name,Field Value\nTrades,Header,Symbol,Quantity\n"
    "Trades,Data,ACME,7\n"
    "Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Mult,Close Price,Value\n"
    "Open Positions,Data,Summary,Stocks,USD,ACME,1200,1,38.3,45960\n"
    "Open Positions,Data,Lot,Stocks,USD,ACME,700,1,38.3,1\n"
    "Open Positions,Data,Summary,Stocks,USD,BOLT,-300,1,12,-3600\nOpen Positions,Total,,Stocks,USD,,,,,42360",
    "ark": "date,fund,company,ticker,cusip,shares,market value ($),weight (%)\n"
    '03/13/2020,FUND,ACME INC,ACME,1,"1,200","$45,960.00",108.5%\n'
    '03/13/2020,FUND,BOLT CORP,BOLT,2,-300,"-$3,600.00",-8.5%\n'
    '03/13/2020,FUND,TREASURY FUND,,3,5,$5.00,0.0%\n"Investors should read the prospectus, with care."',
    "spdr": "Fund Name:,Example\nTicker Symbol:,EXM\nHoldings:,As of 13-Mar-2020\n\n"
    "Name,Ticker,Identifier,Weight,Sector,Shares Held,Local Currency\nACME INC,ACME,1,108.5,-,1200.000,USD\n"
    "BOLT CORP,BOLT,2,-8.5,-,-300.000,USD",
    "holding as a name": "Holding,Ticker,Units,Market Value\nAcme Inc,ACME,1200,45960\nBolt Corp,BOLT,-300,-3600",
    "dated, with prices": "date,symbol,quantity,price\n2020-03-13,ACME,1200,38.3\n2020-03-13,BOLT,-300,12",
}


def instruments(folder, text):
    return read_instruments(write(folder, text, "instruments.csv"), FileOptions())


def setup(folder, positions, prices, instruments=None, **options):
    return load_setup(
        None,
        prices=[write(folder, text, f"prices/{name}.csv") for name, text in prices.items()],
        positions=write(folder, positions, "positions.csv"),
        instruments=instruments and write(folder, instruments, "instruments.csv"),
        **options,
    )


@pytest.mark.parametrize("layout", LISTS)
def test_list_gives_its_positions(tmp_path, layout):
    path = write(tmp_path, LISTS[layout], "positions.csv")
    rows = [(row["symbol"], row["quantity"]) for row in inspect(path)["positions"]]
    assert [row for row in rows if row[0] != "USD"] == [("ACME", 1200), ("BOLT", -300)]
    assert sum(quantity for symbol, quantity in rows if symbol == "USD") == {"schwab": 5, "fidelity": 26}.get(layout, 0)


def test_row_of_an_export_that_is_left_out_draws_a_warning(tmp_path):
    holdings = read_positions(write(tmp_path, LISTS["ark"]), FileOptions())
    assert [warning.split(", ")[1] for warning in holdings.warnings] == ["line 4: left out (no symbol): 03/13/2020"]


def test_rows_keep_book_size_and_place(tmp_path):
    text = "book,symbol,quantity,value,weight\nfirm / a,NA,1,,\n\nfirm/b,0700,,2000,\nfirm/b,TOTAL,,,5%"
    found = read_positions(write(tmp_path, text), FileOptions()).positions
    assert [(each.book, each.symbol, each.quantity, each.value, each.weight, each.place[-6:]) for each in found] == [
        ("firm/a", "NA", 1, None, None, "line 2"),
        ("firm/b", "0700", None, 2000, None, "line 4"),
        ("firm/b", "TOTAL", None, None, 0.05, "line 5"),
    ]


@pytest.mark.parametrize(
    "text", ["symbol,weight\nA,0.6\nB,0.4", "symbol,Weight (%)\nA,60\nB,40", "symbol,weight\nA,60\nB,40"]
)
def test_weights_are_shares_of_one(tmp_path, text):
    assert [each.weight for each in read_positions(write(tmp_path, text), FileOptions()).positions] == [0.6, 0.4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("symbol,quantity\nACME,1\nBOLT,ten", 'line 3: quantity "ten" is not a number'),
        ("symbol,quantity\nACME,1\nBOLT,", 'line 3: "BOLT" has no quantity'),
        ("symbol,quantity\nACME,1\nBOLT US Equity", "line 3: .* has no quantity"),
        ("book,symbol,quantity\nmy book,ACME,1\nmy book,BOLT,", 'line 3: "BOLT" has no quantity'),
        ("symbol,quantity\nACME,NaN", 'line 2: "ACME" has no quantity'),
        ("symbol,quantity\nACME,1e30", "line 2: quantity must be a finite number"),
        ("symbol,quantity\nACME,1,200", "line 2: This row has more cells"),
        ("symbol,quantity\n,5", "line 2: The symbol is missing"),
        ("book,symbol,quantity\nfirm,ACME,1\n,BOLT,2", "line 3: The book"),
        ("book,symbol,quantity\nfirm//a,ACME,1", "line 2: book"),
        ("symbol,quantty\nACME,1", 'line 1: There is no quantity.*"quantty"'),
        ("boook,symbol,quantity\nfirm,ACME,1", 'line 1: .*"boook".*"book"'),
        ("symbol,quantity,Quantity\nACME,1,2", "Two columns"),
        ("symbol;quantity\nACME;1.200", "line 2: .*--decimal"),
        ("symbol,quantity\nACME,1\nquantity,symbol\n2,BOLT", "line 3: A second table"),
        ("symbol,quantity\n", "no positions"),
    ],
)
def test_bad_position_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_positions(write(tmp_path, text), FileOptions())


def test_instruments_with_their_usual_synonyms(tmp_path):
    share, option, bond = instruments(
        tmp_path,
        "Ticker;Kind;CCY;Underlying;Strike;Maturity;Vol;Coupon;Frequency;Curve;Description\n"
        "VOD;Equity;GBp;;;;;;;;Phones\n"
        "P90;Put;gbp;VOD;90,5;18.12.2026;20%;;;;\n"
        "T45;bond;;;;15.05.45;;4,5%;annual;6m:USD6M 5:USD5Y;",
    )
    assert (share.type, share.currency, share.place[-6:]) == ("share", "GBp", "line 2")
    assert (option.type, option.right, option.currency) == ("option", "put", "GBP")
    assert (option.strike, option.volatility, option.expiry) == (90.5, 0.2, date(2026, 12, 18))
    assert (bond.coupon, bond.frequency, bond.expiry) == (0.045, 1, date(2045, 5, 15))
    assert bond.curve == ((0.5, "USD6M"), (5, "USD5Y"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("symbol,type,multipler\nES,future,50", 'line 1: .*"multipler".*"multiplier"'),
        ("symbol,curency\nVOD,GBp", 'line 1: .*"currency"'),
        ("symbol,type\nES,futur", 'line 2: type cannot be "futur". Did you mean "future"'),
        ("symbol,type\nES,future\nES,share", "line 3: .*line 2"),
        ("symbol,multiplier\nES,-1", "line 2: multiplier must be above 0"),
        ("symbol,type,expiry,curve\nT,bond,2030-01-01,USD1Y", "line 2: curve"),
        ("symbol,type,expiry\nT,bond,soon", 'line 2: expiry "soon" is not a date'),
        ("symbol,type,expiry,yield_symbol\nT,bond,01/02/2030,Y", "line 2: .*--date-order"),
    ],
)
def test_bad_instrument_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        instruments(tmp_path, text)


def test_positions_meet_prices_under_other_spellings(tmp_path):
    wide = "date,MSFT,IBM US Equity,BRK-B,0700\n2020-03-13,1,2,3,4"
    found = setup(
        tmp_path,
        "symbol,quantity\nmsft ,1\nIBM,1\nBRK.B,1\n700,1\nAAPL,1\nSPX,1",
        {"wide": wide, "aapl": "date,close\n2020-03-13,5", "SPX": "DATE,SP500\n2020-03-13,6"},
        "symbol,multiplier\nspx,50",
    )
    prices = by_symbol(found.history)
    assert [prices[each.symbol]["2020-03-13"] for each in found.positions] == [1, 2, 3, 4, 5, 6]
    assert (found.positions[0].symbol, found.instruments[0].symbol) == ("MSFT", "SPX")
    (warning,) = found.warnings
    assert '"IBM US Equity" for IBM, "BRK-B" for BRK.B, "0700" for 700, "SP500" for SPX' in warning


def test_other_listings_and_typos_are_not_matched(tmp_path):
    prices = {"wide": "date,VOD.L,SAP GY Equity,SAP US Equity\n2020-03-13,1,2,3", "AAPL": "date,close\n2020-03-13,5"}
    found = setup(tmp_path, "symbol,quantity\nVOD,1\nSAP,1\nAPPL,1", prices)
    assert not {"VOD", "SAP", "APPL"} & set(found.history.symbols)


def test_currency_in_a_holdings_file_counts(tmp_path):
    text = "Ticker,Asset Class,Shares,Price,Currency,Market Currency\nSAP,Equity,1,9,USD,EUR\nIBM,Equity,1,9,USD,USD\n"
    text += "JPY,Cash,5,1,USD,JPY\nVOD,Equity,1,1.2,USD,GBP"
    prices = {"wide": "date,SAP,IBM,VOD\n2020-03-13,9,9,120"}
    found = setup(tmp_path, text, prices)
    kinds = [(each.symbol, each.type, each.currency) for each in found.instruments]
    assert kinds == [("SAP", "share", "EUR"), ("JPY", "cash", "JPY"), ("VOD", "share", "GBP")]
    assert "GBp" in found.warnings[0]
    assert setup(tmp_path, text, prices, "symbol,currency\nVOD,GBp").warnings == ()
    with pytest.raises(InputError, match=r'line 2: "SAP" is in EUR here, but in CHF at .*instruments.csv, line 2'):
        setup(tmp_path, text, prices, "symbol,currency\nSAP,CHF")


def test_only_what_is_held_draws_warnings(tmp_path):
    prices = {"wide": "date,HELD,IDLE,USDEUR\n2020-03-12,100,100,1\n2020-03-13,1,1,100"}
    found = setup(tmp_path, "symbol,quantity,currency\nHELD,1,EUR", prices)
    assert [warning.split()[0] for warning in found.warnings] == ["HELD", "USDEUR"]


def test_adjusted_history_says_which_price_values_the_position(tmp_path):
    found = setup(tmp_path, "symbol,quantity\nACME,1", {"ACME": "Date,Close,Adj Close\n2020-03-13,10,9.5"})
    assert "values the position: ACME at 9.5" in found.warnings[0]


def test_history_is_cut_at_a_date_and_frames_stand_in_for_files():
    prices = pd.DataFrame({"ACME": [1.0, 1.1, 1.2]}, pd.to_datetime(["2020-03-12", "2020-03-13", "2020-03-16"]))
    for positions in ({"ACME": 5}, pd.Series({"ACME": 5})):
        found = read_setup(settings_from({}), {}, prices=prices, positions=positions, as_of="2020-03-15")
        assert (list(by_symbol(found.history)["ACME"]), found.positions[0].quantity) == (
            ["2020-03-12", "2020-03-13"],
            5,
        )
    with pytest.raises(InputError, match="before the history, which starts on 2020-03-12"):
        read_setup(settings_from({}), {}, prices=prices, positions={"ACME": 5}, as_of=date(2019, 1, 1))


def test_folder_of_prices_may_hold_the_positions_too(tmp_path):
    write(tmp_path, "date,close\n2020-03-13,5")
    found = load_setup(None, prices=[tmp_path], positions=write(tmp_path, "symbol,quantity\nACME,1", "held.csv"))
    assert found.history.symbols == ("ACME",)


def test_exchange_rate_in_a_file_named_in_small_letters_is_found(tmp_path):
    prices = {"SAP": "date,close\n2020-03-13,9", "eurusd_d": "date,close\n2020-03-13,1.1"}
    assert setup(tmp_path, "symbol,quantity,currency\nSAP,1,EUR", prices).history.symbols == ("SAP", "EURUSD")


def test_cash_beside_a_column_of_reference_rates_draws_a_warning(tmp_path):
    found = setup(tmp_path, "symbol,quantity\nUSD,1000", {"ecb": "Date,USD\n2020-03-13,1.1"}, currency="EUR")
    assert "USD is taken for a share" in found.warnings[0]


def test_totals_units_and_comments_are_no_instruments(tmp_path):
    text = "symbol,type,multiplier\n,,(points)\nES,future,50\n# a comment\nSUM,,2\nTotal,,52\nEnd of report"
    assert [each.symbol for each in instruments(tmp_path, text)] == ["ES", "SUM"]


def test_name_in_another_code_page_stops_and_names_the_option(tmp_path):
    path = write(tmp_path, "book,symbol,quantity\nЛюди,Люди,1".encode("cp1251"))
    for read in (read_positions, read_instruments):
        with pytest.raises(InputError, match=r"line 2: .*--encoding"):
            read(path, FileOptions())
    assert read_positions(path, FileOptions(encoding="cp1251")).positions[0].book == "Люди"
