from tests.cli.terminal import write

PRICES = """
    Prices of ACME
    Date;Open;Close;Volume
    13.03.2020;1,0;1.470,25;900
    12.03.2020;1,0;1.505,50;900
    11.03.2020;1,0;\x1b[31m;900
"""


def test_prices_as_json(run):
    write("ACME.csv", PRICES)
    account = run("inspect ACME.csv --json").json
    first, last = {"timestamp": "2020-03-12", "price": 1505.5}, {"timestamp": "2020-03-13", "price": 1470.25}
    assert (account["kind"], account["symbols"]) == ("prices", {"ACME": {"count": 2, "first": first, "last": last}})


def test_account_for_people_shows_columns_rows_and_reasons(run):
    write("ACME.csv", PRICES)
    result = run("inspect ACME.csv")
    lines = [" ".join(line.split()) for line in result.out.splitlines()]
    assert {"price from Close", "dates day first", "rows used 2", "skipped 1 title, 1 unreadable price"} <= set(lines)
    assert "ACME.csv, line 5" in result.err
    assert "\x1b" not in result.out + result.err


def test_positions_and_instruments_are_told_apart(run):
    write("held.csv", "symbol,quantity\nACME,5")
    write("kinds.csv", "symbol,type,multiplier\nES,future,50")
    assert run("inspect held.csv --json").json["positions"] == [{"book": "portfolio", "symbol": "ACME", "quantity": 5}]
    assert run("inspect kinds.csv --json").json["instruments"][0]["multiplier"] == 50
    assert "future" in run("inspect kinds.csv").out
    assert "No column holds dates" in run("inspect held.csv --kind prices").refusal


def test_doubt_is_settled_by_the_flag_that_the_message_names(run):
    write("ACME.csv", "date,close\n01/02/2020,10")
    assert "--date-order" in run("inspect ACME.csv").refusal
    assert run("inspect ACME.csv --date-order mdy --json").json["symbols"]["ACME"]["last"]["timestamp"] == "2020-01-02"


def test_files_total_stands_beside_ours(run):
    write("held.csv", "Symbol,Quantity,Price,Value\nABC,10,50,500\n-ABC250620C55,-1,2,-200\n,,,7")
    assert "Value in USD: 307.00 by the file, and 300.00 as it is read." in run("inspect held.csv").out
