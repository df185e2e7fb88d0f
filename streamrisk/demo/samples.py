"""The demo's firm as files: what `init` leaves for the user, and what `demo` itself starts from."""

from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd

from streamrisk.demo.story import Story
from streamrisk.model.errors import InputError

SETTINGS = "streamrisk.toml"
TICKS = "simulated-ticks.csv"


def _ticks_csv(story: Story) -> str:
    times = np.concatenate([day.timestamps for day in story.days]).astype("datetime64[ns]")
    columns = {
        "timestamp": np.datetime_as_string(times, unit="s", timezone="UTC"),
        "symbol": np.concatenate([np.array(day.symbols)[day.codes] for day in story.days]),
        "price": np.concatenate([day.prices for day in story.days]),
    }
    return pd.DataFrame(columns).to_csv(index=False, lineterminator="\n")


def write_samples(folder: Path, story: Story, *, ticks: bool) -> list[Path]:
    shipped = files("streamrisk.demo") / "firm"
    texts = {name: (shipped / name).read_text("utf-8") for name in (SETTINGS, "positions.csv", "instruments.csv")}
    texts["history.csv"] = story.history.to_csv(lineterminator="\n")
    if ticks:
        texts[TICKS] = _ticks_csv(story)
    return write_new(folder, texts)


def write_new(folder: Path, texts: dict[str, str]) -> list[Path]:
    """Writes all the files, or none if any of them exists."""
    written: list[Path] = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in texts.items():
            with (folder / name).open("x", encoding="utf-8") as file:
                written.append(folder / name)
                file.write(text)
    except OSError as error:
        for path in written:
            path.unlink()
        cause = "It exists, and is left as it is" if isinstance(error, FileExistsError) else error.strerror
        message = f"{cause}. Nothing was written. Name another folder: `streamrisk init DIR`."
        raise InputError(message, str(error.filename or folder)) from None
    return written
