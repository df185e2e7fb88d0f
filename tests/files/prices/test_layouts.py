"""Vendors' layouts. Every sample is made up, and holds the same two prices."""

import json

import pytest

from streamrisk.model.errors import InputError
from tests.files.reading import closes, inspect, ticks, warnings, write

ACME = {"2020-03-12": 1505.5, "2020-03-13": 1470.25}
BOLT = {"2020-03-12": 21.5, "2020-03-13": 22.5}

ONE_SYMBOL = {
    "yahoo": "Date,Open,High,Low,Close,Adj Close,Volume\n2020-03-11,null,null,null,null,null,null\n"
    "2020-03-12,1,2000,1,1555.5,1505.5,900\n2020-03-13,1,2000,1,1520.25,1470.25,900",
    "yahoo page": "Date\tOpen\tHigh\tLow\tClose*\tAdj Close**\tVolume\nMar 13, 2020\t1\t2\t1\t9\t1,470.25\t9,000\n"
    "Mar 13, 2020\t0.2 Dividend\nMar 12, 2020\t1\t2\t1\t9\t1,505.50\t9,000\n*Close price adjusted for splits.",
    "yfinance history": "Date,Open,High,Low,Close,Volume,Dividends,Stock Splits\n"
    "2020-03-12 00:00:00+09:00,1,2,1,1505.5,9,0.0,0.0\n2020-03-13 00:00:00+09:00,1,2,1,1470.25,9,0.0,0.0",
    "yfinance, one ticker": "Price,Close,High,Low,Open,Volume\nTicker,ACME,ACME,ACME,ACME,ACME\nDate,,,,,\n"
    "2020-03-12,1505.5,1,1,1,9\n2020-03-13,1470.25,1,1,1,9",
    "empty adjusted column": "Date,Close,Adj Close\n2020-03-12,1505.5,\n2020-03-13,1470.25,",
    "stooq in Polish": "Data,Otwarcie,Najwyzszy,Najnizszy,Zamkniecie,Wolumen\n"
    "2020-03-12,1,2,1,1505.5,9\n2020-03-13,1,2,1,1470.25,9",
    "stooq bulk": "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>,<OPENINT>\n"
    "ACME,D,20200312,000000,1,2,1,1505.5,9,0\nACME,D,20200313,000000,1,2,1,1470.25,9,0",
    "nasdaq": "Date,Close/Last,Volume,Open,High,Low\n03/13/2020,$1470.25,N/A,$1,$2,$1\n03/12/2020,$1505.50,9,$1,$2,$1",
    "investing in German": '"Datum","Zuletzt","Eröffn.","Hoch","Tief","Vol.","+/- %"\n'
    '"13.03.2020","1.470,25","1,00","2,00","1,00","3,2M","-2,34%"\n'
    '"12.03.2020","1.505,50","1,00","2,00","1,00","","0,1%"',
    "investing in French": '"Date","Dernier","Ouv."," Plus Haut","Plus Bas","Vol.","Variation %"\n'
    '"13/03/2020","1.470,25","1,00","2,00","1,00","3,2M","-2,34%"\n'
    '"12/03/2020","1.505,50","1,00","2,00","1,00","","0,1%"',
    "investing with its footer": '"Date","Price","Open","High","Low","Vol.","Change %"\n'
    '"Mar 13, 2020","1,470.25","1","2","1","-","1%"\n"Mar 12, 2020","1,505.50","1","2","1","-","1%"\n\n'
    '"","Highest:1,505.50","Lowest:1","Difference:2","Average:3","Change %:4"',
    "fred": "observation_date,ACME\n2020-03-11,.\n2020-03-12,1505.5\n2020-03-13,1470.25\n2020-03-16,",
    "ecb portal": '"DATE","TIME PERIOD","ACME"\n"2020-03-12","12 Mar 2020","1505.5"\n'
    '"2020-03-13","13 Mar 2020","1470.25"',
    "ecb api": "KEY,FREQ,CURRENCY,TIME_PERIOD,OBS_VALUE,DECIMALS\nEXR.D,D,USD,2020-03-12,1505.5,4\n"
    "EXR.D,D,USD,2020-03-13,1470.25,4",
    "bloomberg": "Security,ACME\nStart Date,12/03/2020 00:00\nEnd Date,13/03/2020 00:00\nPeriod,D\n,\n"
    "Date,PX_LAST,PX_VOLUME\n13/03/2020,1470.25,9\n12/03/2020,1505.5,9\n11/03/2020,#N/A N/A,#N/A N/A",
    "metatrader 4": "2020.03.12,00:00,1500.0,1510.0,1490.0,1505.5,313\n"
    "2020.03.13,00:00,1480.0,1490.0,1460.0,1470.25,65",
    "metastock": "ACME,20200312,1500.0,1510.0,1490.0,1505.5,313\nACME,20200313,1480.0,1490.0,1460.0,1470.25,65",
    "binance klines": "1583971200000,1500.0,1510.0,1490.0,1505.5,3.1,1584057599999,4.2,12,1.0,2.0,0\n"
    "1584057600000,1480.0,1490.0,1460.0,1470.25,3.1,1584143999999,4.2,12,1.0,2.0,0",
    "binance futures": "open_time,open,high,low,close,volume,close_time,quote_volume,count\n"
    "1583971200000000,1,2,1,1505.5,3,1584057599999999,4,5\n1584057600000000,1,2,1,1470.25,3,1584143999999999,4,5",
    "cryptodatadownload": "https://example.com\nunix,date,symbol,open,high,low,close,Volume BTC\n"
    "1584057600,2020-03-13 00:00:00,ACME,1,2,1,1470.25,9\n1583971200,2020-03-12 00:00:00,ACME,1,2,1,1505.5,9",
    "nse": "SYMBOL,SERIES,OPEN,HIGH,LOW,CLOSE,LAST,PREVCLOSE,TOTTRDQTY,TIMESTAMP,ISIN,\n"
    "ACME,EQ,1,2,1,1505.5,7,8,9,12-MAR-2020,IN01,\nACME,EQ,1,2,1,1470.25,7,8,9,13-MAR-2020,IN01,",
    "euronext": '"Historical Data"\n"From 2020-03-12 to 2020-03-13"\nFR0000000001\n'
    "Date;Open;High;Low;Last;Close;Number of Shares\n13/03/2020;1;2;1;7;1470.25;9\n12/03/2020;1;2;1;7;1505.5;9",
    "xetra": "Datum;Erster;Hoch;Tief;Schlusskurs;Stücke;Volumen\n13.03.20;1;2;1;1.470,25;9;9\n"
    "12.03.20;1;2;1;1.505,50;9;9",
    "alpha vantage": "date,1. open,4. close,5. adjusted close,6. volume\n2020-03-13,1,2,1470.25,9\n"
    "2020-03-12,1,2,1505.5,9",
    "quantmod": '"ACME.Open","ACME.Close","ACME.Volume","ACME.Adjusted"\n"2020-03-12",1,2,9,1505.5\n'
    '"2020-03-13",1,2,9,1470.25',
    "pandas with its index": ",date,close\n0,2020-03-12,1505.5\n1,2020-03-13,1470.25",
    "polygon": "ticker,volume,open,close,window_start\nACME,9,1,1505.5,1583985600000000000\n"
    "ACME,9,1,1470.25,1584072000000000000",
    "single letters": '{"results":[{"v":9,"o":1,"c":1505.5,"h":2,"l":1,"t":1583985600000},'
    '{"v":9,"o":1,"c":1470.25,"h":2,"l":1,"t":1584072000000}]}',
    "federal reserve": '"Series Description","Made up"\n"Unit:","Index"\n"Multiplier:","1"\n"Currency:","NA"\n'
    '"Time Period","ACME"\n2020-03-11,ND\n2020-03-12,1505.5\n2020-03-13,1470.25',
    "two bare columns": "2020-03-12,1505.5\n2020-03-13,1470.25",
    "quotes": "date,bid,ask,bid size\n2020-03-12,1505,1506,9\n2020-03-13,1470,1470.5,9",
    "unit in the header": "Date;Cours de clôture (EUR);Volume\n12 mars 2020;1 505,50 €;9\n13 mars 2020;1 470,25 €;9",
    "titles, totals and notes": "Price report\nGenerated,2020-04-01,2\n\nDATE,CLOSE\n\n2020-03-12,1505.5\n"
    "DATE,CLOSE\n2020-03-13,1470.25\n,\nTotal,2975.75\nSource: made up",
    "aligned with spaces": "date        close\n2020-03-12  1,505.50\n2020-03-13  1,470.25",
    "excel's separator line": "sep=|\ndate|close\n2020-03-12|1505.5\n2020-03-13|1470.25",
    "each line in one cell": '"date,close"\n"2020-03-12,1505.5"\n"2020-03-13,1470.25"',
}

TWO_SYMBOLS = {
    "wide": "date,ACME,BOLT\n2020-03-13,1470.25,22.5\n2020-03-12,1505.5,21.5",
    "wide, date unnamed": ",ACME,BOLT\n2020-03-12,1505.5,21.5\n2020-03-13,1470.25,22.5",
    "wide, date last": "ACME,BOLT,Date\n1505.5,21.5,2020-03-12\n1470.25,22.5,2020-03-13",
    "wide with text and volume": "date,ACME,ACME Volume,note,BOLT\n2020-03-12,1505.5,9,x,21.5\n"
    "2020-03-13,1470.25,9,y,22.5",
    "ecb history": "Date,ACME,BOLT,\n2020-03-13,1470.25,22.5,\n2020-03-12,1505.5,21.5,\n2020-03-11,N/A,N/A,",
    "long": "Ticker;Fecha;Cierre\nBOLT;13/03/2020;22,5\nACME;12/03/2020;1505,5\nBOLT;12/03/2020;21,5\n"
    "ACME;13/03/2020;1470,25",
    "long, names unknown": "when,what,how much\n2020-03-12,ACME,1505.5\n2020-03-12,BOLT,21.5\n"
    "2020-03-13,ACME,1470.25\n2020-03-13,BOLT,22.5",
    "long, no header": "2020-03-12,ACME,1505.5\n2020-03-12,BOLT,21.5\n2020-03-13,ACME,1470.25\n2020-03-13,BOLT,22.5",
    "fields over tickers": "Price,Adj Close,Adj Close,Close,Close,Volume,Volume\nTicker,ACME,BOLT,ACME,BOLT,ACME,BOLT\n"
    "Date,,,,,,\n2020-03-12,1505.5,21.5,1,1,9,9\n2020-03-13,1470.25,22.5,1,1,9,9",
    "tickers over fields": "Ticker,ACME,ACME,BOLT,BOLT\nPrice,Volume,Close,Volume,Close\nDate,,,,\n"
    "2020-03-12,9,1505.5,9,21.5\n2020-03-13,9,1470.25,9,22.5",
    "merged cells": ",ACME,,BOLT,\nDate,Open,Close,Open,Close\n2020-03-12,1,1505.5,1,21.5\n2020-03-13,1,1470.25,1,22.5",
    "one field over tickers": "Price,Close,\nTicker,ACME,BOLT\nDate,,\n2020-03-12,1505.5,21.5\n2020-03-13,1470.25,22.5",
    "tickers over an index name": "Ticker,ACME,BOLT\nDate,,\n2020-03-12,1505.5,21.5\n2020-03-13,1470.25,22.5",
    "bloomberg builder": "Start Date,3/12/2020,\nEnd Date,3/13/2020,\n,,\n,ACME,BOLT\n,Last Price,Last Price\n"
    "Dates,PX_LAST,PX_LAST\n3/12/2020,1505.5,21.5\n3/13/2020,1470.25,22.5",
    "side by side": "ACME,,,BOLT,\nDate,PX_LAST,,Date,PX_LAST\n2020-03-12,1505.5,,2020-03-13,22.5\n"
    "2020-03-13,1470.25,,2020-03-12,21.5",
    "joined names": "Date,Close_ACME,Volume_ACME,Close_BOLT\n2020-03-12,1505.5,9,21.5\n2020-03-13,1470.25,9,22.5",
    "names in brackets": "Date,Close (ACME),Close (BOLT)\n2020-03-12,1505.5,21.5\n2020-03-13,1470.25,22.5",
    "tuples": "Date,\"('Close', 'ACME')\",\"('Close', 'BOLT')\"\n2020-03-12,1505.5,21.5\n2020-03-13,1470.25,22.5",
    "names, tickers and currencies": "Name,Acme Inc,Bolt\nTicker,ACME,BOLT\nCurrency,USD,EUR\n"
    "2020-03-12,1505.5,21.5\n2020-03-13,1470.25,22.5",
    "a dated title": "Date,2020-04-01\n,ACME,BOLT\n2020-03-12,1505.5,21.5\n2020-03-13,1470.25,22.5",
    "a row of units": "date,ACME,BOLT\n,USD,USD\n2020-03-12,1505.5,21.5\n2020-03-13,1470.25,22.5",
    "dates along a row": "symbol,2020-03-12,2020-03-13\nACME,1505.5,1470.25\nBOLT,21.5,22.5",
}

# Each has ACME at 10.5 at 14:30:00.25 UTC on 13 March 2020, and at 11.5 a second later.
TICKS = {
    "dukascopy": "Gmt time,Ask,Bid,AskVolume,BidVolume\n13.03.2020 14:30:00.250,11,10,2,1\n"
    "13.03.2020 14:30:01.250,12,11,2,1",
    "dukascopy, local": "Local time,Ask,Bid,AskVolume,BidVolume\n13.03.2020 15:30:00.250 GMT+0100,11,10,2,1\n"
    "13.03.2020 15:30:01.250 GMT+0100,12,11,2,1",
    "tardis trades": "exchange,symbol,timestamp,local_timestamp,id,side,price,amount\n"
    "venue,ACME,1584109800250000,1584109809000000,7,buy,10.5,3\n"
    "venue,ACME,1584109801250000,1584109809000000,8,sell,11.5,3",
    "tardis book": "exchange,symbol,timestamp,local_timestamp,asks[0].price,asks[0].amount,bids[0].price,"
    "asks[1].price\n"
    "venue,ACME,1584109800250000,1,11,3,10,99\nvenue,ACME,1584109801250000,1,12,3,11,99",
    "taq trades": "DATE,TIME_M,EX,SYM_ROOT,SYM_SUFFIX,TR_SCOND,SIZE,PRICE\n"
    "20200313,10:30:00.250000000,K,ACME,,@,100,10.5\n20200313,10:30:01.250000000,N,ACME,,@,100,11.5",
    "binance trades": "4000000001,10.5,3.0,31.5,1584109800250,True,True\n"
    "4000000002,11.5,3.0,34.5,1584109801250,False,True",
    "binance aggregate trades": "agg_trade_id,price,quantity,first_trade_id,last_trade_id,transact_time,"
    "is_buyer_maker\n"
    "1,10.5,3,5,6,1584109800250,true\n2,11.5,3,7,8,1584109801250,false",
    "metatrader 5": "<DATE>\t<TIME>\t<BID>\t<ASK>\t<LAST>\t<VOLUME>\t<FLAGS>\n"
    "2020.03.13\t10:30:00.250\t10\t11\t\t\t6\n2020.03.13\t10:30:01.250\t\t13\t\t\t4",
    "truefx": "ACME,20200313 10:30:00.250,10.49,10.51\nACME,20200313 10:30:01.250,11.49,11.51",
    "trades with their quotes": "03/13/2020,10:30:00.25,10.5,10.49,10.52,100\n"
    "03/13/2020,10:30:01.25,11.5,11.4,11.5,200",
    "histdata": "20200313 103000250,10.49,10.51,0\n20200313 103001250,11.49,11.51,0",
    "bitcoincharts": "1584109800.25,10.5,3.0\n1584109801.25,11.5,0.1",
    "json lines": '{"timestamp":"2020-03-13T14:30:00.25Z","symbol":"ACME","price":10.5}\n'
    '{"timestamp":"2020-03-13T14:30:01.25Z","symbol":"ACME","bid":11,"ask":12}',
}


@pytest.mark.parametrize("layout", ONE_SYMBOL)
def test_table_of_one_symbol_gives_its_closes(tmp_path, layout):
    path = write(tmp_path, ONE_SYMBOL[layout])
    assert closes(path) == {"ACME": ACME}
    assert warnings(path) == []
    assert inspect(path)["symbols"]["ACME"]["count"] == 2


@pytest.mark.parametrize("layout", TWO_SYMBOLS)
def test_table_of_two_symbols_gives_the_closes_of_each(tmp_path, layout):
    path = write(tmp_path, TWO_SYMBOLS[layout], "prices.csv")
    assert closes(path) == {"ACME": ACME, "BOLT": BOLT}
    assert inspect(path)["kind"] == "prices"
    assert warnings(path) == []


@pytest.mark.parametrize("layout", TICKS)
def test_tick_table_gives_its_times_and_prices(tmp_path, layout):
    path = write(tmp_path, TICKS[layout])
    assert ticks(path) == [("2020-03-13T14:30:00.250000", "ACME", 10.5), ("2020-03-13T14:30:01.250000", "ACME", 11.5)]
    assert inspect(path)["symbols"]["ACME"]["count"] == 2


def test_daily_taq_takes_its_date_from_the_name_of_the_file(tmp_path):
    text = "Time|Exchange|Symbol|Sale Condition|Trade Volume|Trade Price\n"
    text += "093000250000000|N|ACME|@|100|10.5\nEND|20200313|1"
    path = write(tmp_path, text, "EQY_US_ALL_TRADE_20200313")
    assert ticks(path, letters=[]) == [("2020-03-13T13:30:00.250000", "ACME", 10.5)]


def test_end_of_day_files_without_a_date_column_are_dated_by_name(tmp_path):
    for day, price in ACME.items():
        write(tmp_path, f"SC_CODE,SC_NAME,OPEN,CLOSE,LAST\n500002,ACME LTD,1,{price},7", f"eod_{day}.csv")
    assert closes(tmp_path) == {"500002": ACME}


def test_share_classes_and_series_stay_apart(tmp_path):
    text = "DATE,SYM_ROOT,SYM_SUFFIX,PRICE\n2020-03-12,BRK,A,300000\n2020-03-12,BRK,B,200\n2020-03-12,IBM,,100"
    assert list(closes(write(tmp_path, text))) == ["BRK.A", "BRK.B", "IBM"]


@pytest.mark.parametrize(
    "symbols",
    [
        ["NA", "0700", "600519"],
        ["600519", "000001", "7203"],
        ["LOW", "OPEN", "AAPL"],
        ["BID", "PX", "AAPL"],
        ["SYM", "COIN", "MAX"],
        ["gold", "rate", "USD_RATE"],
        ["spread", "VOL", "yield"],
        ["SPX", "level", "WTI"],
        ["ES", "spot", "index"],
    ],
)
def test_symbols_that_look_like_something_else_stay_as_typed(tmp_path, symbols):
    wide = f"date,{','.join(symbols)}\n2020-03-12,1,2,3\n2020-03-13,4,5,6"
    long = "date,symbol,price\n" + "\n".join(f"2020-03-12,{symbol},1.5" for symbol in symbols)
    stacked = f"Price{',Close' * 3}\nTicker,{','.join(symbols)}\nDate,,,\n2020-03-12,1,2,3"
    for text in (wide, long, stacked):
        assert list(closes(write(tmp_path, text))) == symbols


@pytest.mark.parametrize(
    "text",
    ["date,volume\n2020-03-12,900", "date,open,high,low,volume\n2020-03-12,1,2,1,900", "2020-03-12,1.5,90.5,3.5"],
)
def test_table_without_a_known_price_column_names_the_option(tmp_path, text):
    with pytest.raises(InputError, match="--price-column"):
        closes(write(tmp_path, text))


def test_options_name_the_columns_and_the_scale(tmp_path):
    path = write(tmp_path, "a,b,c,d,e\n2019-01-01,2020-03-12,X,ACME,150550\n2019-01-01,2020-03-13,X,ACME,147025")
    assert closes(path, date_column="b", symbol_column="4", price_column="E", price_scale=0.01) == {"ACME": ACME}
    with pytest.raises(InputError, match='price_column is "z"'):
        closes(path, price_column="z")


def test_options_for_a_vendor_s_file_leave_a_plain_one_readable(tmp_path):
    path = write(tmp_path, TWO_SYMBOLS["wide"])
    assert closes(path, price_column="Settle") == {"ACME": ACME, "BOLT": BOLT}
    assert "price_column" in warnings(path, price_column="Settle")[0]


def test_price_column_takes_the_plain_close_of_every_symbol(tmp_path):
    path = write(tmp_path, TWO_SYMBOLS["fields over tickers"])
    assert closes(path, price_column="Close") == {symbol: dict.fromkeys(ACME, 1.0) for symbol in ("ACME", "BOLT")}


def test_second_table_with_other_columns_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 3: A second table"):
        closes(write(tmp_path, "date,ACME,BOLT\n2020-03-12,1505.5,21.5\ndate,BOLT,ACME\n2020-03-13,22.5,1470.25"))


def test_reference_layouts_give_their_expected_entries(shared_data):
    for name, expected in json.loads((shared_data / "layouts" / "expected.json").read_text()).items():
        account = inspect(shared_data / "layouts" / name)
        if "positions" in expected:
            assert {row["symbol"]: row["quantity"] for row in account["positions"]} == expected["positions"], name
            continue
        found = next(iter(account["symbols"].values()))
        assert found["count"] == expected["count"], name
        for end in ("first", "last"):
            assert found[end]["timestamp"].startswith(expected[end][0]), name
            assert found[end]["price"] == pytest.approx(expected[end][1], rel=1e-12), name
