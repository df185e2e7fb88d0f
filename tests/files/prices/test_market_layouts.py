"""Order books' messages, times since midnight, option chains, prices in 32nds, and tickers that are also words."""

import numpy as np
import pandas as pd
import pytest

from streamrisk.files.setup import read_setup
from streamrisk.model.errors import InputError
from tests.files.reading import closes, inspect, settings_from, ticks, warnings, write

LOBSTER = "34200.007780658,1,101,100,500000,1\n34200.507780658,4,102,50,500100,-1\n34201.9,3,101,100,500000,1"
BOOK = "ts_event,rtype,publisher_id,action,side,price,size,order_id,{}symbol\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("ABC_2025-03-31_34200000_57600000_message_10.csv", LOBSTER),
        ("ABC_2025-03-31.csv", f"time,type,id,size,price,direction\n{LOBSTER}"),
        ("ABC.csv", "time,event,price\n2025-03-31 09:30:00,ADD,1\n2025-03-31 09:30:00.507780,TRADE,50.01"),
        (
            "mbo.csv",
            BOOK.format("") + "1743427800000000000,160,2,A,B,49000000000,5,1,ABC\n"
            "1743427800507780658,160,2,T,B,50010000000,5,0,ABC\n1743427801000000000,160,2,C,A,49000000000,5,1,ABC",
        ),
    ],
)
def test_only_a_trade_in_an_order_books_messages_is_a_price(tmp_path, name, text):
    ((time, symbol, price),) = ticks(write(tmp_path, text, name))
    assert (time[:26], symbol, price) == ("2025-03-31T13:30:00.507780", "ABC", 50.01)


def test_order_with_the_quote_beside_it_gives_the_mid(tmp_path):
    rows = [("A", 99.1), ("T", 100.01), ("C", 100.9)]
    lines = [f"2025-03-31T14:00:0{n}Z,10,2,{a},B,{p},5,0,99.99,100.01,ABC" for n, (a, p) in enumerate(rows)]
    path = write(tmp_path, BOOK.format("bid_px_00,ask_px_00,") + "\n".join(lines))
    assert [price for *_, price in ticks(path)] == [100, 100.01, 100]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("20250331_ABC_Trade_Tick.csv", "34200000,500000,100,P,1,0\n34260500,501000,200,N,1,0"),
        ("20250331_ABC_Quote_Tick.csv", "34200000,499000,1,501000,1,P,1,0\n34260500,0,0,503000,2,N,1,0"),
        ("20250331_ABC_minute_trade.csv", "34200000,1,9,1,500000,7\n34260500,1,9,1,501000,7"),
        ("ABC_2025-03-31.csv", "34200,50.0\n34260.5,50.1"),
        ("ABC_2025-03-31.csv", "time,price\n34200000,50.0\n34260500,50.1"),
        ("ABC_20250331.csv", "seconds,price\n34200,50.0\n34260.5,50.1"),
        ("ABC.csv", "ms_of_day,price,date\n34200000,50.0,20250331\n34260500,50.1,20250331"),
        ("ABC_20250331.csv", "time,price\n93000,50.0\n93100.5,50.1"),
    ],
)
def test_times_since_midnight(tmp_path, name, text):
    expected = [("2025-03-31T13:30:00", "ABC", 50), ("2025-03-31T13:31:00.500000", "ABC", 50.1)]
    assert ticks(write(tmp_path, text, name)) == expected


@pytest.mark.parametrize("own_symbols", [True, False])
def test_each_option_of_a_chain_is_a_series_that_positions_can_name(tmp_path, own_symbols):
    rows = ["symbol,date,stock_price_close,option_symbol,option_expiration,strike,call/put,ask,bid"]
    for month, bid in ((4, 2), (5, 3)):
        rows.append(
            f"ABC,3/28/2025,50,{f'ABC   250{month}17C00050000' * own_symbols},{month}/17/2025,50,C,{bid + 1},{bid}"
        )
    held = ("-ABC250417C50", "ABC 05/17/2025 50.00 C")
    assert [row[1:] for row in ticks(write(tmp_path, "\n".join(rows)), symbols=held)] == [
        (held[0], 2.5),
        (held[1], 3.5),
    ]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("chain_2025-03-31.csv", "Expiration Date,Calls,Bid,Ask,Strike,Puts,Bid,Ask\n2025-04-17,A,1,2,50,B,3,4"),
        ("ABC_2025-03-31_34200000_57600000_orderbook_1.csv", "500100,5,499900,7\n500100,5,499900,9"),
        ("ABC.csv", "when,what\nsoon,1.5\nlater,2.5"),
    ],
)
def test_layout_that_no_flag_can_read_is_called_unsupported(tmp_path, name, text):
    with pytest.raises(InputError, match="not supported") as refusal:
        closes(write(tmp_path, text, name))
    assert "--" not in refusal.value.message


@pytest.mark.parametrize(
    ("cells", "in_32nds"),
    [
        (["110'000", "110'165", "110'312", "110'087"], [0, 16.5, 31.25, 8.75]),
        (["110-00", "110-16+", "110-312", "110-087"], [0, 16.5, 31.25, 8.875]),
        (["110", "110'16.5", "110-31 1/4", "110'08"], [0, 16.5, 31.25, 8]),
    ],
)
def test_treasury_prices_in_32nds(tmp_path, cells, in_32nds):
    path = write(tmp_path, "date,ZN\n" + "\n".join(f"2025-03-1{day},{cell}" for day, cell in enumerate(cells)))
    assert list(closes(path)["ZN"].values()) == [110 + each / 32 for each in in_32nds]
    assert bool(warnings(path)) == (cells[0] == "110'000")


def test_swiss_thousands_are_not_32nds(tmp_path):
    path = write(tmp_path, "date,BTC\n2025-03-13,110'000\n2025-03-14,110'450")
    assert list(closes(path)["BTC"].values()) == [110_000, 110_450]


def test_contract_listed_at_zero_has_a_gap(tmp_path):
    path = write(tmp_path, "Date,Close,Settle,Volume\n2025-03-26,0,0,0\n2025-03-27,0,21.5,0\n2025-03-28,21.8,21.7,9")
    assert closes(path) == {"ACME": {"2025-03-27": 21.5, "2025-03-28": 21.8}}
    assert "line 2: a row whose close and settlement are 0" in warnings(path)[0]


@pytest.mark.parametrize("case", [str.upper, str.lower])
def test_ticker_is_not_a_keyword(tmp_path, case):
    for word in [
        "low",
        "open",
        "last",
        "bid",
        "px",
        "nav",
        "ms",
        "time",
        "day",
        "year",
        "size",
        "qty",
        "sym",
        "coin",
        "cash",
        "name",
        "side",
        "vol",
        "price",
        "total",
    ]:
        names = [case(name) for name in ("aapl", word, "msft")]
        rows = [f"2025-03-1{day},{201.5 + day},{57.25 + day},{380.5 + day}" for day in range(4)]
        found = inspect(write(tmp_path, "\n".join([f"date,{','.join(names)}", *rows])))
        assert list(found["symbols"]) == names


def test_close_beside_its_indicators_is_one_symbol(tmp_path):
    assert closes(write(tmp_path, "date,close,sma,rsi\n2025-03-13,1.5,2.5,3.5")) == {"ACME": {"2025-03-13": 1.5}}


@pytest.mark.parametrize(
    "name", ["Datos históricos del IBEX 35", "IBEX 35 Historical Data (1)", "IBEX 35 - Données Historiques"]
)
def test_number_in_an_indexs_name_is_part_of_it(tmp_path, name):
    assert list(closes(write(tmp_path, "2025-03-13,1.5", f"{name}.csv"))) == ["IBEX 35"]


def test_weekly_marks_among_daily_prices_are_warned_of(tmp_path):
    frame = pd.DataFrame({"A": 100 + np.sin(np.arange(50))}, pd.bdate_range("2025-01-06", periods=50))
    (warning,) = warnings(frame.assign(B=frame["A"].iloc[4::5]))
    assert "B has a price on only 10 of its 46 bars" in warning


def test_yields_and_volatilities_are_not_accused_of_splits(shared_data):
    assert inspect(str(shared_data / "contracts" / "vix.csv.gz"))["warnings"] == []
    (warning,) = inspect(str(shared_data / "contracts" / "treasury-par-yields.csv.gz"))["warnings"]
    assert warning.startswith("30 Yr has no price between 2002")


@pytest.mark.parametrize(
    "text",
    [
        "symbol,date,adjusted close,option symbol,strike,ask,bid\nABC,2025-03-13,200,ABC250718C210,210,3.1,2.9",
        "date,symbol,strike_price,best_bid,best_offer\n2025-03-13,ABC250718C210,210000,2.9,3.1",
        "underlying_symbol,quote_date,root,expiration,strike,option_type,close,bid_eod,ask_eod\n"
        "ABC,2025-03-13,ABC,2025-07-18,210,C,0,2.9,3.1\nABC,2025-03-13,ABC,2025-07-18,220,C,1,0.9,1.2",
    ],
)
def test_option_of_a_chain_has_its_own_price_and_not_its_underlyings(tmp_path, text):
    assert ticks(write(tmp_path, text), symbols=["ABC250718C210"])[0][1:] == ("ABC250718C210", 3)


def test_tape_with_ids_and_sides_is_no_list_of_transactions(tmp_path):
    text = "instrument_name,trade_id,side,price,size,created_time\nBTC-USDT,1,buy,105000,0.1,1749821400000"
    assert list(inspect(write(tmp_path, text))["symbols"]) == ["BTC-USDT"]


@pytest.mark.parametrize(("last", "method", "count"), [(14, "adaptive", 1), (16, "adaptive", 0), (14, "filtered", 0)])
def test_history_that_ends_within_a_bar_is_warned_of_where_that_matters(tmp_path, last, method, count):
    rows = (f"2025-03-{day}T{hour}:00:00-04:00,{hour + day}" for day in (13, 14) for hour in range(10, last + 1))
    path = write(tmp_path, "time,ABC\n" + "\n".join(rows))
    setup = read_setup(settings_from({"risk": {"methods": [method]}}), {}, prices=path, positions={"ABC": 1})
    assert sum("ends at 2025-03-14T18:00:00" in warning for warning in setup.warnings) == len(setup.warnings) == count
