"""Each flag that a refusal of a file names is followed here, and gives the right result."""

import ast
import gzip
import re
from pathlib import Path

import pandas as pd
import pytest

import streamrisk.files
from tests.cli.terminal import write

DAYS = pd.bdate_range("2025-03-03", periods=15)
RIGHT = {"ABC": 15}  # how many prices each symbol must have; the last of them is always 1,014.5
PRICES = [1000.5 + day for day in range(15)]


def rows(form, header=""):
    return header + "".join(form.format(day=day, price=price) + "\n" for day, price in zip(DAYS, PRICES, strict=True))


PLAIN = rows("{day:%Y-%m-%d},{price}", "date,ABC\n")
TWO = rows("{day:%Y-%m-%d},1,0.5,{price}\n{day:%Y-%m-%d},2,0.7,1014.5", "date,venue,x,price\n")

# The file, the flags that were already given, and the flag that the refusal names, with its value.
CASES = {
    "ambiguous dates": ("date,ABC\n03/04/2025,1\n04/04/2025,1014.5", "", "--date-order dmy", {"ABC": 2}),
    "wrong order": (rows("{day:%d/%m/%Y},{price}", "date,ABC\n"), "--date-order mdy", "--date-order dmy", RIGHT),
    "ambiguous mark": ("date;ABC\n2025-03-03;101,450", "--price-scale 10", "--decimal ,", {"ABC": 1}),
    "wrong mark": (PLAIN, "--decimal ,", "--decimal .", RIGHT),
    "no header": (rows("{day:%Y-%m-%d},7,{price},3.5"), "", "--price-column 3", RIGHT),
    "unknown prices": (rows("{day:%Y-%m-%d},ABC,7,{price}", "date,symbol,x,y\n"), "", "--price-column y", RIGHT),
    "unknown dates": ("n,when,close\n1,45719,1\n2,45720,1014.5", "", "--date-column when", {"ABC": 2}),
    "several series": (TWO, "--price-column price", "--symbol-column venue", {"1": 15, "2": 15}),
    "times of day": (
        rows("{day:%Y-%m-%d},1000,1\n{day:%Y-%m-%d},1500,{price}", "date,hhmm,close\n"),
        "",
        "--time-column hhmm",
        {"ABC": 30},
    ),
    "labels": (
        rows("{day:%Y-%m-%d},ABC,foo,1\n{day:%Y-%m-%d},ABC,bar,{price}", "date,symbol,field,value\n"),
        "",
        "--price-column bar",
        RIGHT,
    ),
    "a tape": (
        rows("{day:%Y-%m-%d},ABC,buy,5,{price}", "date,symbol,side,qty,price\n"),
        "--kind prices",
        "--price-column price",
        RIGHT,
    ),
    "code page": (PLAIN.replace("ABC", "Люди").encode("cp1251"), "", "--encoding cp1251", {"Люди": 15}),
    "inflation": (
        gzip.compress((PLAIN + (" " * 100_000 + "\n") * 400).encode(), 1),
        "--max-inflation 2",
        "--max-inflation 999",
        RIGHT,
    ),
}
FOLLOWED_BELOW = {"--sheet", "--symbol", "--quantity-column", "--positions", "--instruments", "--events", "--as-of"}
FOLLOWED_BELOW |= {"--confidence", "--price-scale", "--timezone", "--calendar"}


def follow(run, command, advice):
    assert advice.split()[0] in run(command).refusal
    return run(f"{command} {advice} --json")


@pytest.mark.parametrize("case", CASES)
def test_flag_that_a_refusal_of_prices_names_reads_them(run, case):
    content, given, advice, counts = CASES[case]
    Path("ABC.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    symbols = follow(run, f"inspect ABC.csv {given}", advice).json["symbols"]
    assert {symbol: (each["count"], each["last"]["price"]) for symbol, each in symbols.items()} == {
        symbol: (count, 1014.5) for symbol, count in counts.items()
    }


@pytest.mark.parametrize(
    ("header", "advice"),
    [
        ("what,quantity", "--symbol-column what"),
        ("what,quantity", "--symbol-column 1"),
        ("symbol,n", "--quantity-column 2"),
    ],
)
def test_flag_that_a_refusal_of_positions_names_reads_them(run, header, advice):
    write("held.csv", f"{header}\nABC,5")
    (row,) = follow(run, "inspect held.csv --kind positions", advice).json["positions"]
    assert (row["symbol"], row["quantity"]) == ("ABC", 5)


def test_sheet_is_chosen_as_advised(run):
    with pd.ExcelWriter("held.xlsx") as book:
        for quantity in (1, 2):
            pd.DataFrame({"symbol": ["ABC"], "quantity": [quantity]}).to_excel(book, sheet_name=f"S{quantity}")
    assert follow(run, "inspect held.xlsx", "--sheet S2").json["positions"][0]["quantity"] == 2


def test_missing_files_are_given_as_advised(run):
    write("prices.csv", PLAIN)
    write("held.csv", "symbol,quantity,asset class\nABC,2,future")
    write("terms.csv", "symbol,multiplier\nABC,50")
    command = "var prices.csv --method historical --confidence 0.9 --window 14 --sensitivities"
    assert "--positions" in run(command).refusal
    assert f"{2 * 50 * 1014.5}" in follow(run, f"{command} --positions held.csv", "--instruments terms.csv").out


def test_ticks_and_trades_are_replayed_as_advised(run):
    write("prices.csv", rows("{day:%Y-%m-%d},{price},7.5", "date,ABC,XYZ\n"))
    write("held.csv", "symbol,quantity\nABC,1")
    write("ticks.csv", "timestamp,price\n2025-03-24T14:00:00Z,1020\n2025-03-24T16:00:00Z,1020")
    write("fills.csv", "Date,Action,Symbol,Quantity,Price\n2025-03-24 11:00,Buy to Open,ABC 06/20/2025 1000.00 C,2,60")
    flags = "--history prices.csv --positions held.csv --method historical --confidence 0.9 --window 14"
    assert "--events" in run(f"replay fills.csv {flags}").refusal
    (row,) = [
        line
        for line in follow(run, f"replay ticks.csv {flags} --events fills.csv", "--symbol ABC").lines
        if line["event"] == "risk"
    ]
    assert row["value"] == pytest.approx(1020 + 2 * 100 * 60, rel=1e-3)


def test_confidence_and_valuation_date_are_given_as_advised(run):
    write("forecasts.csv", "date,var,pnl\n2025-03-03,5,-6\n2025-03-04,5,1")
    assert '"exceptions": 1' in re.sub(
        r":(?=\d)", ": ", follow(run, "backtest --forecasts forecasts.csv", "--confidence 0.99").out
    )
    write("flows.csv", "date,amount\n2025-06-30,70")
    assert "70" in follow(run, "cfar flows.csv --simulations 1000", "--as-of 2025-03-03").out


@pytest.mark.parametrize(
    ("text", "advice", "last"),
    [
        ("20250327 00:00,501000,505000,499000,502000,9", "--price-scale 0.0001", ("2025-03-27", 50.2)),
        ("2025-03-27 10:00,1.5\n2025-03-27 11:00,2.5", "--timezone UTC", ("2025-03-27T11:00:00+00:00", 2.5)),
        (
            "date,ABC,B\n"
            + "\n".join(
                f"{day:%F},{day.day},{day.day if day.weekday() < 5 else ''}"
                for day in pd.date_range("2025-03-10", "2025-03-28")
            ),
            "--calendar weekdays",
            ("2025-03-28", 28),
        ),
    ],
    ids=["scale", "zone", "calendar"],
)
def test_flag_that_a_warning_names_ends_it(run, text, advice, last):
    write("ABC.csv", text)
    assert advice.split()[0] in run("inspect ABC.csv").err
    found = run(f"inspect ABC.csv {advice} --json").json
    assert (tuple(found["symbols"]["ABC"]["last"].values()), found["warnings"]) == (last, [])


def test_every_flag_that_the_readers_name_is_followed():
    trees = (ast.parse(path.read_text("utf-8")) for path in Path(streamrisk.files.__file__).parent.rglob("*.py"))
    texts = [node.value for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)]
    named = {flag for text in texts if isinstance(text, str) for flag in re.findall(r"(?<![\w-])--[a-z][a-z-]+", text)}
    assert named <= {advice.split()[0] for _, _, advice, _ in CASES.values()} | FOLLOWED_BELOW
