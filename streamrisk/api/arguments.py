"""Turns the arguments of the Python API into settings, set-ups and instructions."""

import inspect
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import date, datetime
from itertools import takewhile
from pathlib import Path
from traceback import walk_stack
from typing import Any, TypeAlias

import msgspec
import numpy as np
import pandas as pd

from streamrisk.analyses.replay import unreadable_instruction
from streamrisk.files.config.settings import load_settings
from streamrisk.files.formats.detect import Tabular
from streamrisk.files.setup import read_setup
from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.model.events import Instruction
from streamrisk.model.methods import RiskSettings
from streamrisk.model.settings import Settings
from streamrisk.model.setup import Setup
from streamrisk.wire.instructions import decode_instructions

Prices: TypeAlias = "Tabular | Sequence[Tabular] | None"


Positions: TypeAlias = "Tabular | Mapping[str, float] | None"


Events: TypeAlias = "str | Path | pd.DataFrame | Iterable[Mapping[str, Any]]"


def warn(message: str) -> None:
    """Attributes the warning to the caller's own line, however deep in the package it arose."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(inspect.currentframe()))
    depth = sum(1 for _ in takewhile(lambda name: name.startswith("streamrisk."), modules))
    warnings.warn(message, stacklevel=depth + 1)


def renamed(given: Mapping[str, Any]) -> dict[str, Any]:
    return {"methods" if key == "method" else key: value for key, value in given.items()}


def settings_of(
    config: str | Path | None, given: Mapping[str, Any], known: Collection[str]
) -> tuple[Settings, dict[str, str]]:
    overrides: dict[str, Any] = {}
    for key, value in renamed(given).items():
        if key not in known:
            raise InputError(f'"{key}" is not a setting here.{did_you_mean(key, known)}', key=key)
        own = value.to_dict() if isinstance(value, pd.DataFrame | pd.Series) else value
        if key in RiskSettings.__struct_fields__:
            overrides["risk"] = {**overrides.get("risk", {}), key: own}
        else:
            overrides[key] = {**overrides.get(key, {}), **own} if isinstance(own, Mapping) else own
    return load_settings(None if config is None else Path(config), overrides)


def setup_of(
    prices: Prices,
    positions: Positions,
    *,
    instruments: "Tabular | None" = None,
    config: str | Path | None = None,
    as_of: str | date | None = None,
    need_positions: bool = True,
    **given: Any,
) -> Setup:
    known = [*RiskSettings.__struct_fields__, *Settings.__struct_fields__, "config", "as_of"]
    setup = read_setup(
        *settings_of(config, given, known),
        prices=prices,
        positions=positions,
        instruments=instruments,
        as_of=as_of,
        need_positions=need_positions,
    )
    for warning in setup.warnings:
        warn(warning)
    return setup


def tables_of(given: Prices) -> "list[Tabular]":
    return [] if given is None else [given] if isinstance(given, str | Path | pd.DataFrame | pd.Series) else [*given]


def rows_of(table: "pd.DataFrame | Iterable[Mapping[str, Any]]") -> Iterable[Any]:
    return [row.dropna().to_dict() for _, row in table.iterrows()] if isinstance(table, pd.DataFrame) else table


def instructions_of(events: "pd.DataFrame | Iterable[Mapping[str, Any]]") -> list[Instruction]:
    instructions, faults = decode_instructions(msgspec.json.encode(list(rows_of(events)), enc_hook=plain))
    if faults:
        raise unreadable_instruction(faults[0], faults[0].payload)
    return instructions


def plain(value: Any) -> object:
    """Converts pandas and numpy scalars to values that JSON can encode."""
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, np.generic):
        return value.item()
    raise InputError(f"An instruction cannot hold a {type(value).__name__}. Give text, a number or a time.")
