"""Turns the files of `streamrisk load` into one request to a running monitor."""

import re
import uuid
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Literal, get_args

from msgspec import structs

from streamrisk.analyses.replay import read_instructions
from streamrisk.engine.portfolio.files import files_of
from streamrisk.files.config.settings import load_settings
from streamrisk.files.formats.detect import open_grids
from streamrisk.files.grids.sources import find_files, find_sources
from streamrisk.files.holdings.trades import is_trade_list, trades_in
from streamrisk.files.kinds import table_kind
from streamrisk.files.setup import read_setup
from streamrisk.model.calendar import Calendar
from streamrisk.model.errors import InputError
from streamrisk.model.events import Instruction, LoadFiles
from streamrisk.model.file_contents import FileKind, as_first_stored, digest_of
from streamrisk.model.instruments import Instrument
from streamrisk.model.loads import LoadRequest
from streamrisk.model.settings import Settings
from streamrisk.service.shard.wall_clock import with_closed_bars

LoadKind = Literal["positions", "trades", "instruments", "prices", "instructions", "limits"]

_TAGS = "|".join(str(kind.__struct_config__.tag) for kind in get_args(Instruction))
_INSTRUCTIONS = re.compile(rf'\W*\{{.*?"type"\s*:\s*"({_TAGS})"'.encode(), re.DOTALL)


def by_kind(paths: Sequence[str], settings: Settings, kind: LoadKind | None) -> dict[LoadKind, list[str]]:
    """Expands folders and globs. Without a `kind`, a file is what the settings name it as, or what it looks like."""
    named: dict[LoadKind, set[Path]] = {key: _resolved(own) for key, own in _configured(settings).items()}
    found: dict[LoadKind, list[str]] = {}
    for path in (path for given in paths for path in _expanded(given)):
        known = kind or next((key for key, own in named.items() if Path(path).resolve() in own), None)
        found.setdefault(known or _detected_kind(path, settings), []).append(path)
    for key in ("positions", "instruments", "limits"):
        if len(found.get(key, ())) > 1:
            names = " and ".join(found[key][:2])
            raise InputError(f"{names} are both taken for {key}. Load one at a time, or give --kind.")
    return found


def load_request(
    paths: Mapping[LoadKind, list[str]], settings: Settings, config: Path | None, warn: Callable[[str], None]
) -> LoadRequest:
    """`config` is the path of `settings`."""
    files = LoadFiles(id=f"load-{uuid.uuid4().hex}", by_hand=True)
    if paths.keys() & {"positions", "instruments", "prices"}:
        files = _with_tables(files, paths, settings, warn)
    for path in paths.get("limits", ()):
        limits = load_settings(Path(path))[0].limits
        is_own = config is not None and Path(path).resolve() == config.resolve()
        digests: dict[FileKind, str] = {"limits": digest_of(as_first_stored(limits))} if is_own else {}
        files = structs.replace(files, limits=limits, digests=files.digests | digests)
    instructions = [each for path in paths.get("instructions", ()) for each in read_instructions(path, settings.files)]
    contracts: dict[str, Instrument] = {}
    for grids in open_grids(paths.get("trades", ()), settings.files):
        found = trades_in(grids, settings.files, Calendar(settings.clock), settings.currency)
        instructions += found.trades
        contracts |= found.instruments
        for note in found.notes:
            warn(note.message)
    return LoadRequest(
        files=files if paths.keys() - {"trades", "instructions"} else None,
        instructions=instructions,
        contracts=list(contracts.values()),
        as_of_last_close="positions" in paths and settings.positions_as_of == "close",
    )


def _with_tables(
    files: LoadFiles, paths: Mapping[LoadKind, list[str]], settings: Settings, warn: Callable[[str], None]
) -> LoadFiles:
    """The settings' other files are read too, so that symbols are spelt as they would be at a start."""
    configured = _configured(settings)
    given = {key: paths.get(key, own) for key, own in configured.items()}
    setup = read_setup(
        settings,
        {},
        prices=given["prices"],
        positions=next(iter(given["positions"]), None),
        instruments=next(iter(given["instruments"]), None),
        need_positions=False,
    )
    names = [Path(path).name for own in paths.values() for path in own]
    for warning in setup.warnings:
        if "prices" in paths or any(name in warning for name in names):
            warn(warning)
    whole = files_of(with_closed_bars(setup, warn if "prices" in paths else lambda _: None))
    # A row that only a column of the positions file implies goes with the positions.
    in_positions = {position.place for position in setup.positions}
    own = {key for key in configured if key in paths and _resolved(paths[key]) == _resolved(configured[key])}
    instruments = tuple(
        row
        for row in setup.instruments
        if "instruments" in own or ("positions" if row.place in in_positions else "instruments") in paths
    )
    return structs.replace(
        files,
        instruments=instruments or None,
        history=whole.history if "prices" in paths else (),
        through=whole.through if "prices" in paths else None,
        positions=whole.positions if "positions" in paths else None,
        as_of=whole.as_of if "positions" in paths else None,
        digests={kind: digest for kind, digest in whole.digests.items() if kind.replace("history", "prices") in own},
    )


def _configured(settings: Settings) -> dict[LoadKind, list[str]]:
    return {
        "positions": [settings.positions] if settings.positions else [],
        "instruments": [settings.instruments] if settings.instruments else [],
        "prices": list(settings.history),
    }


def _expanded(path: str) -> list[str]:
    if path == "-":
        raise InputError("`load` cannot read standard input. Save it to a file first.")
    return [str(each) for each in find_files(path)]


def _resolved(paths: Sequence[str]) -> set[Path]:
    found: set[Path] = set()
    for path in paths:
        try:
            found.update(Path(each).resolve() for each in find_files(path))
        except InputError:  # a file of the settings that is missing matters only if it is read
            continue
    return found


def _detected_kind(path: str, settings: Settings) -> LoadKind:
    if path.lower().endswith(".toml"):
        return "limits"
    source = find_sources([path], settings.files.max_inflation)[0]
    if _INSTRUCTIONS.match(source.start()):
        return "instructions"
    grid = next(open_grids([path], settings.files))[0]
    return "trades" if is_trade_list(grid) else table_kind(grid, settings.files)
