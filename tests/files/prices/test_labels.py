"""Long tables in which a column says what each row's value is. Every sample is made up."""

import pandas as pd
import pytest

from streamrisk.model.errors import InputError
from tests.files.reading import closes, inspect, ticks, warnings, write

ACME = {"2020-03-12": 10.5, "2020-03-13": 11.5}
FIELDS = "date,ticker,field,value\n" + "".join(
    f"{day},ACME,PX_OPEN,9\n{day},ACME,PX_LAST,{price}\n{day},ACME,PX_VOLUME,700\n" for day, price in ACME.items()
)


def typed(header, *rows):
    return header + "".join(f"2020-03-13T14:30:0{second}Z,{row}\n" for second, row in enumerate(rows))


@pytest.mark.parametrize(
    "text", [FIELDS, FIELDS.replace("ticker,", "").replace("ACME,", ""), FIELDS.partition("\n")[2]]
)
def test_only_the_field_of_prices_is_read(tmp_path, text):
    path = write(tmp_path, text)
    assert closes(path) == {"ACME": ACME}
    assert "not those of PX_OPEN, PX_VOLUME" in warnings(path)[0]
    assert inspect(path)["files"][0]["rows_skipped"] == {"another field": 4}


def test_price_column_chooses_a_label(tmp_path):
    path = write(tmp_path, FIELDS)
    assert closes(path, price_column="px_open") == {"ACME": dict.fromkeys(ACME, 9)}
    assert closes(path, price_column="value") == {"ACME": ACME}
    with pytest.raises(InputError, match='PX_VOLUME, and none is "PX_MID"'):
        closes(path, price_column="PX_MID")


def test_the_close_is_found_in_a_table_that_is_grouped_by_field(tmp_path, monkeypatch):
    monkeypatch.setattr("streamrisk.files.grids.sources.PIECE", 1 << 11)
    bars = pd.DataFrame({"Date": pd.bdate_range("2020-01-01", periods=200), "Open": 1, "Close": 2, "Volume": 3})
    found = closes(write(tmp_path, bars.melt("Date").to_csv(index=False)))
    assert list(found["ACME"].values()) == [2] * 200


def test_fields_of_a_wide_table_are_told_apart(tmp_path):
    path = write(tmp_path, "date,field,A,B\n2020-03-13,Close,1.5,2.5\n2020-03-13,Volume,70,80")
    assert closes(path) == {"A": {"2020-03-13": 1.5}, "B": {"2020-03-13": 2.5}}


@pytest.mark.parametrize("header", ["time,symbol,type,price\n", "time,symbol,what,value\n", ""])
def test_quotes_among_trades_are_not_trades(tmp_path, header):
    rows = ("A,BID,9.5", "A,TRADE,10.5", "A,ASK,11.5", "A,TRADE,10.25", "A,CLOSE,8.5")
    assert [row[1:] for row in ticks(write(tmp_path, typed(header, *rows)))] == [("A", 10.5), ("A", 10.25)]


def test_a_symbol_with_only_quotes_is_reported(tmp_path):
    path, letters = write(tmp_path, typed("time,symbol,type,price\n", "A,T,10.5", "B,B,5.5", "B,A,6.5")), []
    assert [row[1:] for row in ticks(path, letters=letters)] == [("A", 10.5)]
    assert len(letters) == 2
    assert any("no price, for B" in warning for warning in warnings(path))


@pytest.mark.parametrize("labels", [("BID", "ASK"), ("PX_VOLUME", "PX_VOLUME"), ("PE_RATIO", "CUR_MKT_CAP")])
def test_labels_with_no_price_among_them_are_refused(tmp_path, labels):
    path = write(tmp_path, typed("time,symbol,field,value\n", *(f"A,{label},10.5" for label in labels)))
    with pytest.raises(InputError, match="--price-column LABEL"):
        ticks(path)


@pytest.mark.parametrize(
    ("name", "cells"),
    [("side", ("bid", "ask")), ("type", ("spot", "index")), ("class", ("A", "B")), ("type", ("Trade", "Auction"))],
)
def test_other_words_beside_a_price_drop_no_row(tmp_path, name, cells):
    assert len(ticks(write(tmp_path, typed(f"time,symbol,{name},price\n", *(f"A,{each},10.5" for each in cells))))) == 2


def test_a_row_with_no_label_is_reported_and_a_repeated_header_is_not(tmp_path):
    path = write(tmp_path, f"{FIELDS}\n{FIELDS}2020-03-16,ACME,,12.5")
    assert closes(path) == {"ACME": ACME}
    lost, chosen = warnings(path)
    assert "skipped: no label" in lost
    assert chosen.endswith("not those of PX_OPEN, PX_VOLUME.")


@pytest.mark.parametrize(
    ("header", "rows"),
    [("date,variable,value", ("ACME", "LOW")), ("date,ticker,item,close", ("ACME,Acme", "LOW,Lowe"))],
)
def test_tickers_and_names_are_not_taken_for_fields(tmp_path, header, rows):
    path = write(tmp_path, header + "".join(f"\n2020-03-13,{row},10.5" for row in rows))
    assert (list(closes(path)), warnings(path)) == (["ACME", "LOW"], [])
