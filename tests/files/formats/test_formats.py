"""Containers, encodings, folders and frames."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
from datetime import date, datetime

import openpyxl
import pandas as pd
import pytest

from streamrisk.files.holdings.instruments import read_instruments
from streamrisk.files.holdings.positions import read_positions
from streamrisk.files.prices.ticks import stream_ticks
from streamrisk.model.errors import InputError
from streamrisk.model.file_options import FileOptions
from tests.files.reading import NEW_YORK, closes, inspect, ticks, warnings, write

TEXT = "Date;Clôture\n12.03.2020;1.505,50 €\n13.03.2020;1.470,25 €\n"
ACME = {"ACME": {"2020-03-12": 1505.5, "2020-03-13": 1470.25}}
FRAME = pd.DataFrame({"ACME": [1505.5, 1470.25]}, pd.to_datetime(["2020-03-12", "2020-03-13"]))


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_any_encoding_and_line_ending(tmp_path, encoding, ending):
    path = write(tmp_path, TEXT.replace("\n", ending).encode(encoding))
    assert closes(path) == ACME
    assert inspect(path)["files"][0]["columns"]["price"] == "Clôture"


@pytest.mark.parametrize(("header", "encoding"), [("Дата;Цена", "cp1251"), ("Data;Zamknięcie", "cp1250")])
def test_header_gives_away_its_code_page(tmp_path, header, encoding):
    assert closes(write(tmp_path, f"{header}\n12.03.2020;1505,5\n13.03.2020;1470,25".encode(encoding))) == ACME


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda data: gzip.compress(data[:20]) + gzip.compress(data[20:]),
        lambda data: zipped({"in/ACME.csv": data, "README.txt": "words", "__MACOSX/._ACME.csv": "x"}),
        lambda data: zipped({"ACME.csv.gz": gzip.compress(data)}),
    ],
)
def test_archive_is_known_by_its_content(tmp_path, pack):
    assert closes(write(tmp_path, pack(TEXT.encode()))) == ACME


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"a.csv": data})])
def test_archive_that_inflates_past_the_limit_is_refused(tmp_path, pack):
    path = write(tmp_path, pack(b"date,close\n" + b"\n" * 40_000_000))
    with pytest.raises(InputError, match=r"more than 200 times.*--max-inflation"):
        closes(path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b'";', "empty"),
        (b"date,close\n", "no rows"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-12], "cut short"),
        (zipped({"a.csv": TEXT})[:-30], "cut short"),
        (b"PAR1 and no more", "cut short"),
        (b"<!DOCTYPE html><html>Too many requests</html>", "web page"),
        (bytes(range(256)), "not a table"),
    ],
)
def test_file_that_is_no_table_names_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"ACME.csv.*{cause}"):
        closes(write(tmp_path, content))


def test_missing_file_offers_its_neighbour(tmp_path):
    write(tmp_path, TEXT, "prices.csv")
    with pytest.raises(InputError, match=r'Did you mean "prices\.csv"'):
        closes(tmp_path / "price.csv")


def test_folder_or_glob_has_a_file_for_each_symbol(tmp_path):
    for name in ("ACME.csv", "deep/BRK-B_daily_2020.csv", "0700.HK.csv", "BOLT Historical Data.csv", "~$lock.xlsx"):
        write(tmp_path, TEXT, name)
    assert set(closes(tmp_path)) == {"ACME", "BRK-B", "0700.HK", "BOLT"}
    assert closes(tmp_path / "A*.csv") == ACME


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(TEXT.encode()))))
    assert closes("-", symbol="ACME") == ACME


@pytest.mark.parametrize(
    "rows",
    [
        [
            ["Report"],
            [],
            [None, "Date", "Close"],
            [None, date(2020, 3, 12), 1505.5],
            [None, date(2020, 3, 13), 1470.25],
        ],
        [["Date", "Close"], [43902, 1505.5], [43903, "1.470,25"]],
        [["Date,Close"], ["2020-03-12,1505.5"], ["2020-03-13,1470.25"]],
    ],
)
def test_workbook(tmp_path, rows):
    assert closes(write(tmp_path, workbook(Sheet1=rows), "ACME.xlsx")) == ACME


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("names", [None, ["Price", "Ticker"]])
def test_workbook_with_merged_header_cells(tmp_path, turned, names):
    prices = pd.concat(dict.fromkeys(("A", "B", "C", "LOW", "E"), FRAME["ACME"]), axis=1).rename_axis("Date")
    frame = pd.concat({"Close": prices, "Open": prices * 2, "Volume": prices * 3}, axis=1, names=names)
    (frame.swaplevel(axis=1).sort_index(axis=1) if turned else frame).to_excel(tmp_path / "prices.xlsx")
    assert closes(tmp_path / "prices.xlsx") == dict.fromkeys(prices, ACME["ACME"])


def test_workbook_has_a_sheet_for_each_symbol(tmp_path):
    rows = [["Date", "Close"], [datetime(2020, 3, 12), 1505.5], [datetime(2020, 3, 13), 1470.25]]
    path = write(tmp_path, workbook(About=[["Made up"]], ACME=rows, BOLT=rows), "book.xlsx")
    assert list(closes(path)) == ["ACME", "BOLT"]
    assert "sheet About holds no price table" in warnings(path)[0]
    assert closes(path, sheet="acme") == ACME


def test_workbook_with_a_far_stray_cell_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(InputError, match="stray cells"):
        closes(tmp_path / "far.xlsx")


FRAMES = {
    "index": FRAME,
    "float32": FRAME.astype("float32"),
    "zoned": FRAME.tz_localize("Asia/Tokyo"),
    "dates": FRAME.set_axis([day.date() for day in FRAME.index]),
    "text": FRAME.set_axis(["2020-03-12", "2020-03-13"]).astype(str),
    "two levels": pd.concat({"Close": FRAME, "Volume": FRAME * 2}, axis=1),
    "two levels, turned": pd.concat({"Close": FRAME, "Volume": FRAME * 2}, axis=1).swaplevel(axis=1),
    "long": pd.DataFrame({"date": FRAME.index, "symbol": pd.Categorical(["ACME"] * 2), "price": [1505.5, 1470.25]}),
    "long index": FRAME.stack().rename("close").rename_axis(["date", "ticker"]).to_frame(),
}


@pytest.mark.parametrize("shape", FRAMES)
def test_frame_and_its_parquet_file(tmp_path, shape):
    FRAMES[shape].to_parquet(tmp_path / "prices.parquet")
    assert closes(tmp_path / "prices.parquet") == ACME
    assert closes(FRAMES[shape]) == ACME


@pytest.mark.parametrize(
    "how",
    [
        {"orient": "records", "lines": True},
        {"orient": "records", "indent": 1},
        {"orient": "split"},
        {"orient": "table"},
    ],
)
def test_json_as_pandas_writes_it(tmp_path, how):
    text = FRAME.rename_axis("date").reset_index().to_json(date_format="iso", **how)
    assert closes(write(tmp_path, text, "prices.json")) == ACME


def test_bad_json_line_is_set_aside_with_its_number(tmp_path):
    good = json.dumps({"timestamp": "2020-03-13T14:30:00Z", "symbol": "ACME", "price": 10})
    letters = []
    assert (
        len(ticks(write(tmp_path, f"{good}\n{good[:30]}\n[1]\n{good.replace('10}', '10.5}')}"), letters=letters)) == 2
    )
    assert [letter.detail.split(":")[0][-6:] for letter in letters] == ["line 2", "line 3"]


def test_frames_of_positions_instruments_and_ticks():
    (position,) = read_positions(pd.DataFrame({"quantity": [5]}, ["0700"]), FileOptions()).positions
    assert (position.book, position.symbol, position.quantity) == ("portfolio", "0700", 5)
    frame = pd.DataFrame({"symbol": ["ES", "VOD"], "multiplier": [50, None], "currency": [None, "GBp"]})
    assert [(each.multiplier, each.currency) for each in read_instruments(frame, FileOptions())] == [
        (50, ""),
        (1, "GBp"),
    ]
    stamp = pd.Timestamp("2020-03-13 14:30:00.000000007", tz="UTC")
    frame = pd.DataFrame({"timestamp": [stamp], "symbol": "ACME", "price": 1.5})
    (found,) = stream_ticks([frame], FileOptions(), NEW_YORK, pytest.fail)
    assert (found.symbols, found.timestamps.tolist(), found.prices.tolist()) == (("ACME",), [stamp.value], [1.5])
