"""What particular vendors, exchanges and brokers do that a plain table does not. Every sample is made up."""

import json

import pandas as pd
import pytest

from streamrisk.files.setup import load_setup, read_setup
from streamrisk.model.errors import InputError
from tests.files.reading import closes, inspect, settings_from, ticks, warnings, write

ACME = {"2020-03-12": 10.5, "2020-03-13": 11.5}

LAYOUTS = {
    "yahoo with tooltips": "Date,Close Close price adjusted for splits.,Adj Close Adjusted close price adjusted for "
    "splits and dividends.\n2020-03-12,20,10.5\n2020-03-13,20,11.5",
    "yfinance with numbered rows": "Price,Date,Close,Volume\nTicker,,ACME,ACME\n0,2020-03-12,10.5,9\n"
    "1,2020-03-13,11.5,9",
    "yfinance flattened": "Date,ACME Close,ACME Dividends,ACME Stock Splits\n2020-03-12,10.5,0,0\n2020-03-13,11.5,0,0",
    "investing in Greek": "Ημερομηνία;Τιμή;Άνοιγμα;Υψηλό;Χαμηλό;Όγκος;Μεταβολή %\n13/03/2020;11,5;10;12;9;3,2M;9,5%\n"
    "12/03/2020;10,5;10;12;9;3,2M;-1,0%",
    "nse quote page": "Date,series,OPEN,ltp,close\n12-Mar-2020,EQ,1,2,10.5\n13-Mar-2020,EQ,1,2,11.5",
    "a day without trades": "Trade Date,Open,Close,Settle\n2020-03-12,0,0,10.5\n2020-03-13,11,11.5,11.75",
    "a contract that rolls": "date,symbol,expiry,close\n2020-03-12,ACME,2020-03-12,10.5\n"
    "2020-03-13,ACME,2020-06-19,11.5",
    "parts of a date": "Year,Month,Day,ACME\n2020,3,12,10.5\n2020,3,13,11.5",
    "parts of a date, by name": "Tag;Monat;Jahr;Kurs\n12;März;2020;10,5\n13;März;2020;11,5",
    "parts beside a date": "Date,Jahr,Monat,ACME\n2020-03-12,2020,3,10.5\n2020-03-13,2020,3,11.5",
    "json by column": json.dumps({"ACME": ACME}),
    "json by date": json.dumps({day: {"close": price} for day, price in ACME.items()}),
    "alpha vantage json": json.dumps(
        {"Meta Data": {"1. Information": "x"}, "Series": {day: {"4. close": str(each)} for day, each in ACME.items()}}
    ),
}


def held(path):
    return {row["symbol"]: (row["quantity"], row.get("currency")) for row in inspect(path)["positions"]}


def setup_warnings(folder, positions, symbol, instruments=None):
    history = write(folder, f"date,{symbol}\n2020-03-12,100\n2020-03-13,101", "history.csv")
    listed = instruments and write(folder, instruments, "instruments.csv")
    return load_setup(None, prices=[history], positions=write(folder, positions), instruments=listed).warnings


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_gives_its_closes_and_nothing_else(tmp_path, layout):
    path = write(tmp_path, LAYOUTS[layout])
    assert closes(path) == {"ACME": ACME}
    assert warnings(path) == []


@pytest.mark.parametrize("header", ["timestamp,symbol,price\n", "time,contract,last\n", ""])
@pytest.mark.parametrize("symbols", [("ESH4", "CLZ24"), ("NAS100", "CAC 40"), ("MAR24", "DGS10")])
def test_three_letters_and_digits_are_a_symbol_and_not_an_amount(tmp_path, header, symbols):
    rows = "".join(f"2020-03-13T14:30:00Z,{symbol},10.5\n" for symbol in symbols)
    assert [row[1:] for row in ticks(write(tmp_path, header + rows))] == [(symbol, 10.5) for symbol in symbols]


@pytest.mark.parametrize("symbol", ["1E5", "13010.0", "NAN"])
def test_symbol_column_is_believed_whatever_its_cells_look_like(tmp_path, symbol):
    assert list(closes(write(tmp_path, f"date,symbol,close\n2020-03-13,{symbol},10.5"))) == [symbol]


@pytest.mark.parametrize("names", [["0.5", "2.5"], ["Dec 2020", "Mar 2021"]])
def test_tenors_and_months_head_a_curve(tmp_path, names):
    assert list(closes(write(tmp_path, f"Date,{','.join(names)}\n2020-03-12,1.5,2\n2020-03-13,1.6,2"))) == names


def test_ticker_that_means_time_is_a_column_of_prices(tmp_path):
    assert closes(write(tmp_path, "date,ORA,BOLT\n2020-03-12,10.5,1\n2020-03-13,11.5,1"))["ORA"] == ACME


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["7203,10.5", "0700,20.5", "7203,10.6", "0700,20.4"], [("7203", 10.5), ("0700", 20.5)]),
        (["7203,10.5", "7204,0.25", "7203,3.0", "7204,20.4"], [("ACME", 7203), ("ACME", 7204)]),
    ],
)
def test_numeric_tickers_without_a_header_are_told_from_whole_prices(tmp_path, cells, expected):
    text = "".join(f"2020-03-13T14:30:0{at}Z,{each}\n" for at, each in enumerate(cells))
    assert [row[1:] for row in ticks(write(tmp_path, text))][:2] == expected


@pytest.mark.parametrize(("other", "symbols"), [(110, {"X", "Y"}), (11.01, {"ACME"})])
def test_text_of_unknown_name_is_the_symbol_only_if_prices_leap_with_it(tmp_path, other, symbols):
    rows = (f"2020-03-13T14:30:0{at}Z,{cells}\n" for at, cells in enumerate(["X,11", f"Y,{other}"] * 2))
    assert {row[1] for row in ticks(write(tmp_path, "timestamp,what,price\n" + "".join(rows)))} == symbols


@pytest.mark.parametrize("header", [",VOL,BOLT\nDates,YLD_YTM_MID,YLD_YTM_MID", "Price,Close,Close\nTicker,VOL,BOLT"])
def test_row_of_symbols_stands_whatever_they_and_their_field_are_called(tmp_path, header):
    assert list(inspect(write(tmp_path, f"{header}\n2020-03-12,1.5,2\n2020-03-13,1.6,2"))["symbols"]) == ["VOL", "BOLT"]


def test_blank_rows_of_a_file_that_is_dated_by_name_are_no_fault(tmp_path):
    assert warnings(write(tmp_path, "symbol,open,close\nACME,1,10.5\n,,\n\n", "eod_2020-03-13.csv")) == []


def test_wide_table_that_ends_in_percentages_keeps_its_symbols(tmp_path):
    text = "date,gold,oil,corn,wheat,libor\n2020-03-13,1500,30,360,500,1.5%"
    assert list(closes(write(tmp_path, text))) == ["gold", "oil", "corn", "wheat", "libor"]


def test_bloomberg_securities_are_found_above_two_rows_of_fields(tmp_path):
    text = ",ACME US Equity,,BOLT US Equity,\n,Last Price,Volume,Last Price,Volume\n"
    text += "Dates,PX_LAST,PX_VOLUME,PX_LAST,PX_VOLUME\n3/13/2020,10.5,9,20.5,9"
    assert closes(write(tmp_path, text)) == {
        "ACME US Equity": {"2020-03-13": 10.5},
        "BOLT US Equity": {"2020-03-13": 20.5},
    }


def test_contracts_on_one_symbol_stay_apart(tmp_path):
    nse = "SYMBOL,EXPIRY_DT,STRIKE_PR,OPTION_TYP,CLOSE,TIMESTAMP\nACME,26-Mar-2020,0,XX,100,13-MAR-2020\n"
    nse += "ACME,26-Mar-2020,110.50,CE,2,13-MAR-2020"
    cme = "BizDt,Sym,StrkPx,MMY,PutCall,SettlePrice\n2020-03-13,LO,30.0,202004,0,3\n2020-03-13,LO,30.0,202004,1,4"
    found = closes(write(tmp_path, nse, "nse.csv"), write(tmp_path, cme, "cme.csv"))
    assert {symbol: prices["2020-03-13"] for symbol, prices in found.items()} == {
        "ACME 26-Mar-2020": 100,
        "ACME 26-Mar-2020 110.5 CE": 2,
        "LO 202004 30 P": 3,
        "LO 202004 30 C": 4,
    }


def test_hours_and_minutes_in_columns_give_the_time(tmp_path):
    path = write(tmp_path, "year,month,day,hour,minute,price\n2020,3,13,9,5,10.5")
    assert ticks(path, timezone="UTC") == [("2020-03-13T09:05:00", "ACME", 10.5)]


@pytest.mark.parametrize(
    ("zone", "hour"), [("Europe/London", 0), ("Asia/Tokyo", 0), ("Australia/Sydney", 0), ("America/Chicago", 15)]
)
def test_daily_rows_written_in_utc_keep_their_dates(tmp_path, zone, hour):
    days = pd.bdate_range("2020-03-16", "2020-04-17")
    stamps = (days + pd.Timedelta(hours=hour)).tz_localize(zone).tz_convert("UTC")
    text = "Date,Open,Close\n" + "".join(f"{stamp},1,{100 + at}\n" for at, stamp in enumerate(stamps))
    assert closes(write(tmp_path, text)) == {"ACME": {str(day.date()): 100 + at for at, day in enumerate(days)}}


def test_order_book_levels_are_refused(tmp_path):
    with pytest.raises(InputError, match="order book"):
        closes(write(tmp_path, "symbol,timestamp,is_snapshot,side,price\nACME,1584109800250000,true,bid,1"))


@pytest.mark.parametrize("name", ["EURUSDDaily", "EURUSDH1", "DAT_MT_EURUSD_M1_2020", "DAT_ASCII_EURUSD_T_202003"])
def test_pair_is_found_in_the_name_of_a_download(tmp_path, name):
    assert list(closes(write(tmp_path, "2020-03-13,1.1", f"{name}.csv"))) == ["EURUSD"]


@pytest.mark.parametrize(
    ("header", "local"),
    [
        ("Produkt,Symbol/ISIN,Suma,Kurs,Lokalna wartość,,Wartość w EUR", 'USD,"105,00"'),
        ("Product,Symbool/ISIN,Aantal,Slotkoers,Lokale waarde,Waarde in EUR", "USD 105.00"),
    ],
)
def test_degiro_gives_the_currency_of_each_holding(tmp_path, header, local):
    path = write(tmp_path, f'{header}\nCASH,,,,{local},"95,00"\nACME INC,US0000000001,10,"10,50",{local},"95,00"')
    assert held(path) == {"USD": (105, "USD"), "US0000000001": (10, "USD")}


def test_companies_that_share_a_ticker_in_a_fund_are_not_added_up(tmp_path):
    text = "Emittententicker,Name,Gewichtung (%),Nominale,Börse,Marktwährung\n"
    path = write(tmp_path, text + "ACM,Acme,5,10,Paris,EUR\nACM,Acmon,4,20,Madrid,EUR\nACM,Acmus,3,30,NYSE,USD")
    assert held(path) == {"ACM": (10, "EUR"), "ACM.MADRID": (20, "EUR"), "ACM.USD": (30, "USD")}
    assert len(inspect(path)["warnings"]) == 2


def test_fund_s_tables_without_tickers_are_left_out_with_a_warning(tmp_path):
    path = write(tmp_path, "SEDOL,TICKER,% OF FUNDS*,SHARES\nB1,ACME,<0.01%,10\n\nSEDOL,% OF FUNDS*\nB2,1%")
    assert held(path) == {"ACME": (10, None)}
    assert "line 4" in inspect(path)["warnings"][0]


def test_sale_in_a_list_of_trades_is_negative(tmp_path):
    assert held(write(tmp_path, "Action,Symbol,Quantity\nBuy,ACME,10\nSell,BOLT,5"))["BOLT"] == (-5, None)


def test_account_s_list_with_quotes_is_positions(tmp_path):
    assert held(write(tmp_path, "Account,Symbol,Quantity,Bid,Ask\nX1,ACME,10,10.4,10.6")) == {"ACME": (10, None)}


@pytest.mark.parametrize(
    ("symbol", "kind", "row"),
    [("USDJPY", "", "fx,"), ("T30", "Fixed Income", "share,0.01")],
)
def test_what_is_no_share_is_warned_of_until_it_is_listed(tmp_path, symbol, kind, row):
    positions = f"symbol,quantity,asset class\n{symbol},10,{kind}"
    (warning,) = setup_warnings(tmp_path, positions, symbol)
    assert symbol in warning and "instruments file" in warning
    assert setup_warnings(tmp_path, positions, symbol, f"symbol,type,multiplier\n{symbol},{row}") == ()


@pytest.mark.parametrize(("as_of", "count"), [("2020-03-16", 0), ("2021-03-13", 1)])
def test_as_of_long_after_the_history_is_warned_of(tmp_path, as_of, count):
    prices = write(tmp_path, "date,ACME\n2020-03-12,100\n2020-03-13,101")
    setup = read_setup(settings_from({}), {}, prices=prices, positions={"ACME": 1}, as_of=as_of)
    assert sum("ends on 2020-03-13" in warning for warning in setup.warnings) == count


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("names", [range(8), [f"V{number}" for number in range(1, 9)]])
def test_names_that_only_number_the_columns_are_no_symbols(tmp_path, index, names):
    starts = (1583971200000, 1584057600000)
    klines = [[at, 10, 12, 9, price, 70.5, at + 86399999, 800] for at, price in zip(starts, ACME.values(), strict=True)]
    frame = pd.DataFrame(klines, columns=names)
    assert closes(write(tmp_path, frame.to_csv(index=index))) == {"ACME": ACME}


def test_each_account_of_a_list_is_a_book(tmp_path):
    header = '"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)",\n'
    text = '"Positions for All-Accounts as of 09:30 PM ET, 03/13/2020"\n' + "".join(
        f'\n"{name}"\n{header}"ACME","ACME INC","{size}","$2.00","${2 * size}",\n"Account Total","--","--","--","$9",\n'
        for name, size in (("Individual ...123", 10), ("Roth IRA    XXXX-4567", 20))
    )
    account = inspect(write(tmp_path, text))
    books = {row["book"]: row["quantity"] for row in account["positions"]}
    assert (books, account["warnings"]) == ({"Individual ...123": 10, "Roth IRA XXXX-4567": 20}, [])


def test_crsp_marks_a_mid_with_a_minus_and_a_gap_with_zero(tmp_path):
    rows = "1,20200311,ACME,0\n1,20200312,ACME,-10.5\n1,20200313,ACME,11.5"
    assert closes(write(tmp_path, f"PERMNO,date,TICKER,PRC\n{rows}")) == {"ACME": ACME}
    assert closes(write(tmp_path, f"PERMNO,date,TICKER,close\n{rows}"))["ACME"]["2020-03-12"] == -10.5


@pytest.mark.parametrize("clock", ["0D09:30:01.000000000", "0 days 09:30:01"])
def test_a_span_since_midnight_is_a_time_of_day(tmp_path, clock):
    path = write(tmp_path, f"date,sym,time,price\n2020.03.13,A,{clock},10.5")
    assert ticks(path, timezone="UTC") == [("2020-03-13T09:30:01", "A", 10.5)]


@pytest.mark.parametrize("gap", [",", ",,"])
def test_tables_side_by_side_need_a_symbol_over_each(tmp_path, gap):
    rows = f"2020-03-12,10.5{gap}2020-03-11,70\n2020-03-13,11.5{gap}2020-03-13,71"
    with pytest.raises(InputError, match=r"side by side.*Date,AAPL,,Date,IBM"):
        closes(write(tmp_path, rows))
    for above in (f"Date,ACME{gap}Date,BOLT", f"ACME,{gap}BOLT,", f",ACME{gap},BOLT"):
        found = closes(write(tmp_path, f"{above}\n{rows}"))
        assert found == {"ACME": ACME, "BOLT": {"2020-03-11": 70, "2020-03-13": 71}}, above


@pytest.mark.parametrize(
    ("symbol", "encoding"), [("ВТБ", "cp1251"), ("トヨタ", "shift-jis"), ("贵州茅台", "gbk"), ("삼성전자", "euc-kr")]
)
def test_symbols_in_another_code_page_are_not_garbled(tmp_path, symbol, encoding):
    long = write(tmp_path, f"timestamp,symbol,price\n2020-03-13T14:30:00Z,{symbol},10.5".encode(encoding))
    wide = write(tmp_path, f"date,{symbol}\n2020-03-13,10.5".encode(encoding), "wide.csv")
    for path in (long, wide):
        with pytest.raises(InputError, match="--encoding"):
            ticks(path, letters=[])
        assert ticks(path, encoding=encoding)[0][1] == symbol
