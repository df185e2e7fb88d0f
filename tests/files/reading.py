"""Short ways to write a file and to read it back."""

from streamrisk.files.config.settings import load_settings
from streamrisk.files.inspection import inspect_files
from streamrisk.files.prices.checks import check_history
from streamrisk.files.prices.history import read_prices
from streamrisk.files.prices.ticks import stream_ticks
from streamrisk.model.calendar import Calendar
from streamrisk.model.clock import ClockSettings
from streamrisk.model.file_options import FileOptions
from streamrisk.model.times import iso

NEW_YORK = Calendar(ClockSettings())


def write(folder, content, name="ACME.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(path)


def inspect(*paths, **options):
    return inspect_files(paths, FileOptions(**options), NEW_YORK)


def by_symbol(history, calendar=NEW_YORK):
    """{symbol: {bar: price}}, without the gaps."""
    labels = [calendar.label(close) for close in history.closes.tolist()]
    return {
        symbol: {label: price for label, price in zip(labels, column.tolist(), strict=True) if price == price}
        for symbol, column in zip(history.symbols, history.prices.T, strict=True)
    }


def closes(*paths, calendar=NEW_YORK, **options):
    return by_symbol(read_history(paths, calendar, FileOptions(**options))[0], calendar)


def warnings(*paths, calendar=NEW_YORK, **options):
    return read_history(paths, calendar, FileOptions(**options))[1]


def ticks(*paths, letters=None, symbols=(), **options):
    """(time in UTC, symbol, price) rows. Without a list for `letters`, none may be set aside."""
    found = [] if letters is None else letters
    rows = [
        (iso(time).removesuffix("+00:00"), batch.symbols[code], price)
        for batch in stream_ticks(paths, FileOptions(**options), NEW_YORK, found.append, symbols=symbols)
        for time, code, price in zip(batch.timestamps.tolist(), batch.codes, batch.prices.tolist(), strict=True)
    ]
    assert letters is not None or not found
    return rows


def read_history(paths, calendar, options):
    """Every symbol's history, and the warnings about all of them."""
    prices = read_prices(paths, calendar, options)
    return prices.history, [note.message for note in (*prices.notes, *check_history(prices.history, calendar))]


def settings_from(mapping):
    return load_settings(None, mapping)[0]
