"""The package's shape, and that every table of cases is complete."""

import ast
import importlib
import pkgutil
import re
from collections import defaultdict
from datetime import date
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

import streamrisk
from streamrisk.engine.instructions.registry import HANDLERS
from streamrisk.engine.offline.assess import assess
from streamrisk.files.cells.vocabulary import INSTRUMENT_COLUMNS
from streamrisk.files.holdings import instruments
from streamrisk.model.connections import KafkaSettings, TickFormat
from streamrisk.model.events import CorporateAction, DataUpdate, Decision, Instruction, PositionChange, Ticks
from streamrisk.model.instruments import Instrument, InstrumentType
from streamrisk.model.limits import MEASURE_NAMES, Limit, Measure, Stress
from streamrisk.model.methods import Method
from streamrisk.model.settings import Settings
from streamrisk.risk.instruments.registry import KINDS
from streamrisk.risk.portfolio.limit_measures import ES, MEASURES, parts_of
from streamrisk.risk.scenarios.methods import METHODS
from streamrisk.wire.registry import CODECS
from tests.engine.worlds import Run, at, make_setup, walk

PACKAGE = Path(streamrisk.__file__).parent

# One instrument of each type, with the symbol X. It may be priced from A, and from the rate R.
EXAMPLES = {
    "share": {},
    "future": {},
    "cash": {"currency": "EUR"},
    "fx": {"underlying": "GBP"},
    "spread": {},
    "rate": {},
    "option": {"underlying": "A", "right": "put", "strike": 100, "expiry": date(2030, 1, 2), "volatility": 0.2},
    "bond": {"expiry": date(2030, 1, 2), "coupon": 0.04, "yield_symbol": "R", "face": 4},
    "inverse-future": {"currency": "BTC"},
    "fx-forward": {"underlying": "EURUSD", "strike": 1.1, "expiry": date(2030, 1, 2), "yield_symbol": "R"},
}


def test_no_folder_has_more_than_16_modules_side_by_side():
    folders = {path.parent for path in PACKAGE.rglob("*.py")} - {PACKAGE / "cli", PACKAGE / "model"}
    assert [folder for folder in folders if len(list(folder.glob("*.py"))) > 16] == []


def test_the_name_of_a_class_or_a_type_alias_has_one_meaning():
    homes = defaultdict(list)
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("api/*.py")):
        for name in re.findall(r"^(?:class |(?=\w+ = ))([A-Z][a-z]\w*)", path.read_text("utf-8"), re.MULTILINE):
            homes[name].append(str(path.relative_to(PACKAGE)))
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def test_the_benchmarks_import_only_names_that_exist():
    for module in pkgutil.iter_modules([str(PACKAGE.parent / "benchmarks")]):
        tree = ast.parse((PACKAGE.parent / "benchmarks" / f"{module.name}.py").read_text("utf-8"))
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("streamrisk"):
                missing = {each.name for each in node.names} - set(dir(importlib.import_module(node.module)))
                assert not missing, f"benchmarks/{module.name}.py"


@pytest.mark.parametrize(
    ("table", "cases"),
    [
        (KINDS, InstrumentType),
        (EXAMPLES, InstrumentType),
        (METHODS, Method),
        (MEASURES, Measure),
        (MEASURE_NAMES, Measure),
        (HANDLERS, Instruction),
        (CODECS, TickFormat),
    ],
    ids=["types", "examples", "methods", "measures", "names", "instructions", "formats"],
)
def test_a_table_has_a_row_for_every_case(table, cases):
    assert set(table) == set(get_args(cases))


def test_every_instruction_says_when_it_is_due():
    assert [
        each for each in HANDLERS if not issubclass(each, PositionChange | CorporateAction | DataUpdate | Decision)
    ] == []


def test_no_two_repriced_types_share_a_pricer():
    pricers = [kind.pricer for kind in KINDS.values() if kind.is_repriced]
    assert len(set(pricers)) == len(pricers)


def assert_fast_path_agrees(run):
    """After a tick of every symbol, each limit has the figure of a calculation from scratch."""
    last = dict(zip(run.setup.history.symbols, run.setup.history.prices[-1], strict=True))
    run.apply(Ticks.of((at("4 10:00"), symbol, 0.99 * price) for symbol, price in last.items()))
    fresh, checker = {row.rule: row.value for row in run.monitor.view().limits()}, run.monitor.state.checker
    assert all(value > 0 for value in fresh.values())
    found = {limit.id: checker.tables.limits["value"][place] for place, limit in enumerate(checker.limits)}
    assert found == pytest.approx(fresh)
    assert np.isfinite(checker.tables.trackers["size"]).all(), "a bound is missing"


@pytest.mark.parametrize("name", KINDS)
def test_every_instrument_type_has_a_price_and_a_bound(name):
    random = np.random.default_rng(0)
    prices = {symbol: walk(random, 61) / scale for symbol, scale in {"X": 25, "A": 1, "R": 25, "EURUSD": 90}.items()}
    row, limits = Instrument(symbol="X", type=name, **EXAMPLES[name]), (Limit(book="a", confidence=0.95, amount=1e9),)
    assert_fast_path_agrees(Run(make_setup(prices, [("a", "X", 100)], [row], limits=limits), use_bounds=False))


def limit_on(measure):
    needs = {"stress": {"scenario": "fall"}, "relative-var": {"reference": "b"}}.get(measure, {})
    return Limit(book="a", confidence=0.95, amount=1e9, measure=measure, **needs)


@pytest.mark.parametrize("measure", MEASURES)
def test_every_measure_is_evaluated_after_a_tick(measure):
    random = np.random.default_rng(0)
    prices = {symbol: walk(random, 61) / scale for symbol, scale in {"A": 1, "B": 1, "R": 25}.items()}
    rows = [Instrument(symbol=name, type=name, **EXAMPLES[name]) for name in ("option", "bond")]
    held = [("a", "A", 100), ("a", "B", -30), ("a", "option", 5), ("a", "bond", 5), ("b", "B", 50)]
    stress = (Stress(name="fall", prices=-0.1),)
    assert_fast_path_agrees(
        Run(make_setup(prices, held, rows, limits=(limit_on(measure),), stress=stress), use_bounds=False)
    )


SCHEMAS = {
    "avro": """{"type": "record", "name": "Tick", "fields": [{"name": "timestamp", "type": "string"},
        {"name": "symbol", "type": "string"}, {"name": "price", "type": "double"}]}""",
    "protobuf": 'syntax = "proto3"; message Tick { string timestamp = 1; string symbol = 2; double price = 3; }',
}


@pytest.mark.parametrize("name", CODECS)
def test_every_tick_format_reads_what_it_writes(name, tmp_path):
    (tmp_path / "schema").write_text(SCHEMAS.get(name, ""))
    codec, kafka = CODECS[name], KafkaSettings(format=name, schema=str(tmp_path / "schema") * (name in SCHEMAS))
    sent = Ticks.of([(at("4 10:00") + number, "AB"[number % 2], 100.5 + number) for number in range(5)])
    for ticks, count in zip((sent, sent[:0]), (5, 0) if name in SCHEMAS else (3, 1), strict=True):
        messages = [message.value for message in codec.encoder(Settings(), kafka)(ticks, 2)]
        found = codec.decoder(Settings(), kafka).decode(messages)
        assert (len(messages), found.letters) == (count, [])
        assert [found.ticks.symbols[code] for code in found.ticks.codes] == [ticks.symbols[c] for c in ticks.codes]
        assert (found.ticks.timestamps.tolist(), found.ticks.prices.tolist()) == (
            ticks.timestamps.tolist(),
            ticks.prices.tolist(),
        )


def test_a_measure_takes_a_method_if_and_only_if_it_reads_that_methods_scenarios():
    for measure, spec in MEASURES.items():
        limit = limit_on(measure)
        assert (limit.is_modelled or bool(limit.scenario)) == (spec.figure <= ES)
        assert spec.figure <= ES or parts_of(spec.figure, np.array([2.0, -3.0])).any()


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_a_figure_and_a_histogram(method):
    risk = {"methods": (method,), "simulations": 100, "stress_window": (date(2024, 1, 2), date(2024, 2, 29))}
    prices = {"A": 100 + np.random.default_rng(1).normal(size=61).cumsum()}
    view = assess(make_setup(prices, [("a", "A", 100)], risk=risk))
    assert view.risk()[0].var > 0
    assert sum(view.distribution("a", method).shares) == pytest.approx(1, abs=0.01)


def test_every_column_of_an_instrument_is_read():
    columns = set(Instrument.__struct_fields__) - {"place", "attributes"}
    read = {*instruments._NUMBERS, *instruments._SYMBOLS, *instruments._CHOICES, "currency", "expiry", "curve"}
    read.add("foreign_curve")
    assert columns == set(INSTRUMENT_COLUMNS) == read
