"""`streamrisk load`, against a real monitor."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import pandas as pd
import pytest

import streamrisk
from streamrisk.files.setup import load_setup
from tests.cli.terminal import write
from tests.servers.processes import free_port
from tests.web.monitors import PRICES, Running, tick

POSITIONS = "book,symbol,quantity\na,AAA,1000\na,BBB,200\nb,BBB,500\nc,AAA,10\nd,AAA,20\n"


@pytest.fixture
def monitor(run, monkeypatch):
    monkeypatch.delenv("STREAMRISK_TOKEN", raising=False)
    PRICES.to_csv("history.csv", index_label="date")
    write("positions.csv", POSITIONS)
    files = 'positions = "positions.csv"\nhistory = "history.csv"\npositions_as_of = "close"\n'
    write("streamrisk.toml", f'{files}[risk]\nwindow = 100\nmethods = "historical"\n[server]\nport = {free_port()}\n')
    started = Running(load_setup(Path("streamrisk.toml")))
    started.post("ticks", [tick(100), tick(100, symbol="BBB")])
    yield started
    started.stop()


def held(monitor, book="a"):
    return {row["symbol"]: row["quantity"] for row in monitor.get(f"positions?book={book}")}


def add_close(day, **prices):
    pd.concat([PRICES, pd.DataFrame(prices, [pd.Timestamp(day)])]).to_csv("history.csv", index_label="date")


def test_the_nightly_files_close_the_day_and_name_each_break(run, monitor):
    monitor.post("trades", {"id": "busted", "book": "a", "symbol": "AAA", "quantity": 500})
    add_close("2024-07-01", AAA=97, BBB=100)
    dry = run("load positions.csv history.csv --dry-run")
    assert ("a      AAA       1,500   1,000" in dry.out, held(monitor)["AAA"]) == (True, 1500)
    real = run("load positions.csv history.csv")
    assert real.out.replace("Applied.", "This was a dry run. Nothing has changed.") == dry.out
    assert "the monitor held 1,500, and the file has 1,000" in real.err
    assert monitor.var("a") == pytest.approx(streamrisk.var(config="streamrisk.toml", confidence=0.99)["var"][0])
    assert monitor.get("outcomes?book=a")[0]["pnl"] == pytest.approx(-3000)
    assert "Nothing has changed." in run("load positions.csv history.csv").out


def test_a_file_that_drops_most_of_the_firm_needs_confirmation(run, monitor):
    write("positions.csv", "book,symbol,quantity\na,AAA,1000\n")
    assert "--confirm" in run("load positions.csv").refusal
    assert len(monitor.get("positions")) == 5
    assert len(run("load positions.csv --confirm --json").json["positions"]) == 4
    assert "Send newer ones" in run("load positions.csv --as-of 2024-06-20").refusal


def test_a_close_is_replaced_only_with_restate(run, monitor):
    monitor.post("ticks", [tick(100, f"2024-07-02T14:00:0{second}Z") for second in (0, 1)])
    write("mended.csv", "date,AAA\n2024-07-01,99\n")
    assert "AAA on 2024-07-01 is 99, and 100 in the store" in run("load mended.csv").err
    assert run("load mended.csv --restate").code == 0
    assert [row["pnl"] for row in monitor.get("outcomes?book=a&confidence=0.99")] == pytest.approx([0, -1000])


def test_a_contract_comes_with_its_terms_its_history_and_its_first_trade(run, monitor):
    write("terms.csv", "symbol,type,multiplier\nESU4,future,50\n")
    (PRICES["BBB"] * 50).rename("ESU4").to_csv("es.csv", index_label="date")
    write("today.csv", "id,timestamp,book,symbol,quantity,price\nt1,2024-07-01 10:00,e,ESU4,2,5000\n")
    assert run("load today.csv es.csv terms.csv --json").json["alerts"] == []
    assert monitor.var("e") == pytest.approx(10 * monitor.var("b"))


@pytest.mark.parametrize(
    "text",
    [
        "Trade ID;Book;Ticker;Side;Qty;Price\n1;a;AAA;BUY;30;99,5\n2;a;AAA;SELL;5;99,5\n",
        "date,time,book,symbol,quantity,price\n2024-07-01,09:45,a,AAA,10,99\n2024-07-01,09:45,a,AAA,15,99\n",
        "timestamp,book,symbol,quantity,price\n" + "2024-07-01 09:45,a,AAA,12.5,99\n" * 2,
        '{"type": "trade", "id": "1", "book": "a", "symbol": "AAA", "quantity": 25}\n',
    ],
)
def test_trades_are_recognised_and_count_once(run, monitor, text):
    write("export.txt", text)
    assert [run("load export.txt").code for _ in range(2)] == [0, 0]
    assert held(monitor) == {"AAA": 1025, "BBB": 200}


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("2,a,AAA,lend,5", 'line 3: This is a list of transactions, and the side "lend"'),
        ("2,a,AAA,buy,-5", "line 3: This purchase has a negative quantity"),
        (",a,AAA,buy,5", "line 3: This trade has neither an id nor a time"),
        ("1,a,AAA,buy,6", 'The id "1" has been used before'),
    ],
)
def test_one_bad_trade_stops_the_whole_file(run, monitor, row, words):
    write("trades.csv", f"id,book,symbol,side,quantity\n1,a,AAA,buy,5\n{row}\n")
    assert words in run("load trades.csv").refusal
    assert monitor.get("trades") == []


def test_the_limits_of_a_settings_file_are_loaded(run, monitor):
    with Path("streamrisk.toml").open("a") as settings:
        settings.write('[[limits]]\nbook = "a"\nmeasure = "gross"\namount = 5\n')
    assert "BREACH" in run("load streamrisk.toml").out
    assert monitor.get("limits")[0]["state"] == "breach"


def test_a_row_of_the_history_whose_close_is_ahead_is_no_close(tmp_path):
    now = datetime.now(UTC)
    clock = {"calendar": "24/7", "timezone": "UTC", "close": f"{now + timedelta(hours=6):%H:%M}"}
    prices = PRICES.set_axis(pd.date_range(end=(now + timedelta(hours=6)).date(), periods=len(PRICES)))
    prices.iloc[-2:] = 100
    limits = [{"book": "portfolio", "measure": "loss", "amount": 5000}]
    with pytest.warns(UserWarning, match="still ahead"):
        monitor = streamrisk.Monitor(prices, {"AAA": 1000}, clock=clock, limits=limits, window=100)
    assert monitor.tick(now, "AAA", 90)["state"].tolist() == ["breach"]


def test_one_book_is_loaded_without_the_others(run, monitor):
    write("desk.csv", "book,symbol,quantity\nb,BBB,7\n")
    assert run("load desk.csv --partial --json").json["positions"] == [
        {"book": "b", "symbol": "BBB", "before": 500, "after": 7}
    ]


def test_the_trades_of_a_load_are_known_before_its_positions_are_reconciled(run, monitor):
    add_close("2024-07-01", AAA=97, BBB=100)
    write("positions.csv", POSITIONS.replace("1000", "900"))
    write("trades.csv", "id,timestamp,book,symbol,quantity,price\nt,2024-07-01 10:00,a,AAA,-100,100\n")
    assert run("load history.csv positions.csv trades.csv --json").json["warnings"] == []
    assert monitor.get("outcomes?book=a")[0]["actual_pnl"] == pytest.approx(-2700)


def test_brokers_list_defines_its_option_once_under_any_spelling(run, monitor):
    rows = "Date,Action,Symbol,Quantity,Price\n2024-07-01 09:45,Buy to Open,{},2,5.5\n2024-07-01 09:45,Dividend,AAA,,"
    for symbol in ("AAA 12/20/2024 125.00 C", "-AAA241220C125"):
        write("activity.csv", rows.format(symbol))
        assert "move only cash" in run("load activity.csv").err
    assert held(monitor, "portfolio") == {"AAA 12/20/2024 125.00 C": 4}
    assert [row["multiplier"] for row in monitor.get("instruments") if row["type"] == "option"] == [100]


def test_further_columns_of_a_loaded_file_slice_a_limit(run, monitor):
    monitor.post("limits", {"book": "a", "measure": "gross", "amount": 1e6, "slice": {"GICS sector": "energy"}})
    assert monitor.get("limits")[0]["unjudged"]
    for sector, gross in {"Banks": 100_000, "energy": 120_000}.items():
        write("sectors.csv", f'symbol,type,GICS Sector,note,note\nAAA,share,Energy,a,b\nBBB,share,{sector},"c\nd",\n')
        run("load sectors.csv")
        assert monitor.get("limits")[0]["value"] == pytest.approx(gross)
    assert monitor.get("instruments?symbol=AAA")[0]["attributes"] == {"gics_sector": "Energy"}
