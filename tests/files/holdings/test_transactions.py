"""A list of transactions is known for what it is, and is never read as holdings or as prices."""

from collections import Counter
from datetime import datetime, timedelta

import numpy as np
import pytest

from streamrisk.files.holdings.positions import read_positions
from streamrisk.model.errors import InputError
from streamrisk.model.file_options import FileOptions
from tests.files.holdings.exports import table
from tests.files.reading import closes, inspect, ticks, warnings, write

SIDES = [
    *(("buy", "sell"), ("B", "S"), ("BOT", "SLD"), ("Market buy", "Limit sell"), ("BUY_TO_OPEN", "SELL_TO_CLOSE")),
    *(("YOU BOUGHT SOME INC", "YOU SOLD SOME INC"), ("Kauf", "Verkauf"), ("Köp", "Sälj"), ("BTO", "STC"), None),
]
NAMES = {
    "date": ("Date", "Trade Date", "Run Date", "Time", "Datum", "Booked", "Date/Time"),
    "symbol": ("Symbol", "Ticker", "Instrument", "Product"),
    "side": ("Action", "Side", "Type", "trade_type", "Trans Code", "What"),
    "quantity": ("Quantity", "Qty", "No. of shares", "Aantal"),
    "price": ("Price", "Price / share", "Koers", "T. Price"),
    "amount": ("Amount", "Total", "Net Amount", "Value"),
}


def transactions(seed):
    """A list in a random layout, and what it nets to. Without a side, the quantities have signs."""
    random = np.random.default_rng(seed)
    sides, form = SIDES[seed % len(SIDES)], random.choice(["%Y-%m-%d", "%m/%d/%Y", "%Y-%m-%d %H:%M:%S"])
    keys = [key for key in random.permutation(list(NAMES)) if sides or key != "side"]
    rows, net = [[random.choice(NAMES[key]) for key in keys]], Counter()
    for day in range(random.integers(3, 12)):
        symbol, size = random.choice(["ABC", "LOW", "XYZ"]), int(random.integers(1, 500)) * (-1 if day % 3 == 1 else 1)
        cells = {"date": f"{datetime(2025, 3, 13, 10) + timedelta(day):{form}}", "symbol": symbol, "price": "50.25"}
        cells |= {"side": sides and sides[size < 0], "quantity": abs(size) if sides else size, "amount": -size * 50.25}
        rows.append([cells[key] for key in keys])
        net[symbol] += size
        if sides and random.random() < 0.2:
            rows.append([(cells | {"side": "Dividend", "quantity": abs(size), "amount": 3})[key] for key in keys])
    return table(*rows), {symbol: size for symbol, size in net.items() if size}


def netted(path):
    found = read_positions(path, FileOptions())
    assert "list of transactions" in found.remarks[0].message
    return {each.symbol: each.quantity for each in found.positions}


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_no_list_of_transactions_is_taken_for_holdings_or_prices(tmp_path, first):
    for seed in range(first, first + 50):
        text, net = transactions(seed)
        path = write(tmp_path, text, "export.csv")
        assert netted(path) == net, text
        assert inspect(path)["kind"] == "trades", text
        for read in (closes, ticks):
            with pytest.raises(InputError, match="list of transactions"):
                read(path)


LISTS = {
    "Trading 212": "Action,Time,ISIN,Ticker,No. of shares,Price / share,Currency (Price / share),Exchange rate,Total\n"
    "Deposit,2025-03-16 10:00:00,,,,,,,1000\nMarket buy,2025-03-17 14:30:03,US1,ABC,10,50,USD,1.09,458.72\n"
    "Dividend (Dividend),2025-03-20 14:30:03,US1,ABC,10,0.5,USD,Not available,4.6\n"
    "Market sell,2025-03-24 14:30:03,US1,ABC,4,51,USD,1.08,188.89",
    "DEGIRO": "Datum,Tijd,Product,ISIN,Aantal,Koers,,Lokale waarde,,Waarde EUR\n"
    '17-03-2025,15:50,ABC,US1,10,"50,00",USD,"-500,00",USD,"-458,72"\n'
    '24-03-2025,15:50,ABC,US1,-4,"51,00",USD,"204,00",USD,"188,89"',
    "Zerodha": "symbol,trade_date,series,trade_type,quantity,price,trade_id,order_id,order_execution_time\n"
    "ABC,2025-03-17,EQ,buy,10,50,1,11,2025-03-17T10:00:20\nABC,2025-03-17,EQ,sell,4,51,2,12,2025-03-17T14:00:20",
    "with market values": "Trade Date,Activity,Symbol,Quantity,Price,Market Value\n"
    "2025-03-17,Buy,ABC,10,50,500\n2025-03-18,Sell,ABC,4,51,204",
    "orders": "Symbol,Side,Status,Filled,Total Qty,Price,Avg Price,Filled Time\n"
    "ABC,Sell,Filled,4,4,@51,51,03/24/2025 10:01:13 EDT\nXYZ,Buy,Cancelled,0,50,@20,,\n"
    "ABC,Buy,Filled,10,10,@50,50,03/17/2025 11:20:41 EDT",
}


@pytest.mark.parametrize("layout", LISTS)
def test_brokers_list_nets_to_its_holdings(tmp_path, layout):
    path = write(tmp_path, LISTS[layout], "export.csv")
    assert netted(path) == {"ABC": 6}
    assert sorted((row["quantity"], row["price"]) for row in inspect(path)["trades"]) == [(-4, 51), (10, 50)]


@pytest.mark.parametrize(
    ("rows", "why"),
    [
        ("Action,Amount\n2025-03-17,ABC,10,Buy,-5\n2025-03-18,ABC,10,Stock Split,", 'the side "Stock Split"'),
        ("Action,Amount\n2025-03-17,ABC,10,Buy,-5\n2025-03-18,ABC,3,Transfer,", 'the side "Transfer"'),
        ("Commission,Amount\n2025-03-17,ABC,10,1,-500\n2025-03-18,ABC,4,1,204", "no column says which rows are sales"),
        ("Action,Amount\n2025-03-17,ABC,10,Buy,-5\n2025-03-18,ABC,10,Sell,5", "they net to nothing"),
    ],
)
def test_list_that_cannot_be_netted_is_called_what_it_is(tmp_path, rows, why):
    with pytest.raises(InputError, match=f"list of transactions, and {why}"):
        read_positions(write(tmp_path, f"Date,Symbol,Quantity,{rows}"), FileOptions())


def test_flex_query_gives_its_executions_once(tmp_path):
    trade = (
        '<Trade symbol="ABC" quantity="-4" tradePrice="51" tradeID="{}" dateTime="20250317;100020" levelOfDetail="{}"/>'
    )
    text = f'<FlexQueryResponse a="1">{trade.format("", "ORDER")}{trade.format(7, "EXECUTION")}</FlexQueryResponse>'
    (row,) = inspect(write(tmp_path, text, "flex.xml"))["trades"]
    assert (row["id"], row["quantity"], row["timestamp"]) == ("7", -4, "2025-03-17T14:00:20Z")


@pytest.mark.parametrize(
    "text",
    [
        "Symbol,Date Acquired,Quantity,Rating\nABC,2020-01-02,10,Buy\nXYZ,2021-01-04,5,Sell",
        "Symbol,Trade Date,Quantity,Price,Market Value\nABC,2020-01-02,10,2,20\nXYZ,2021-01-04,5,3,15",
    ],
)
def test_holdings_with_dates_are_no_transactions(tmp_path, text):
    found = read_positions(write(tmp_path, text), FileOptions())
    assert ([each.quantity for each in found.positions], found.remarks) == ([10, 5], [])


def test_markets_tape_is_still_prices(tmp_path):
    text = "symbol,timestamp,id,side,price,{}\nBTC,1742220000000,1,buy,50,1\nBTC,1742220001000,2,sell,51,2"
    path = write(tmp_path, text.format("amount"))
    assert (inspect(path)["kind"], warnings(path)) == ("prices", [])
    assert "If it lists your own transactions" in warnings(write(tmp_path, text.format("quantity")))[0]


def test_amount_shows_a_bonds_unit_and_a_price_for_a_whole_contract(tmp_path):
    text = (
        "Date,Action,Symbol,Description,Value,Quantity,Average Price,Multiplier\n"
        "2025-03-17,BUY_TO_OPEN,ABC   250718C00061000,,-700,2,-350,100\n2025-03-17,BUY,ABC,,-1991,10,-199.1,1\n"
        "2025-03-17,BUY,/MESU5,Bought 1 /MESU5 @ 6000.0,0,1,0,\n2025-03-17,BUY,912797LB1,,-9800,10000,98,"
    )
    path = write(tmp_path, text)
    assert [row["price"] for row in inspect(path)["trades"]] == [3.5, 199.1, 6000, 98]
    assert [row.get("multiplier") for row in inspect(path)["positions"]] == [100, None, None, 0.01]
