"""Lists all that a user's program can rely on, one fact a line.

`python -m tests.released.interface` prints the list. At a release, save it as `interface-COMMIT.txt` in this folder.
"""

import contextlib
import inspect
import io
import json
import os
import re
import shlex
import shutil
import tempfile
import warnings
from pathlib import Path

import msgspec
import pandas as pd
from prometheus_client.parser import text_string_to_metric_families

import streamrisk
from streamrisk.cli.main import main
from streamrisk.model.events import Instruction
from streamrisk.model.instruments import Instrument
from streamrisk.model.records import LogRecord
from streamrisk.model.results import Snapshot
from streamrisk.model.settings import Settings
from tests.notify.doubles import Inbox
from tests.servers.processes import wait_for
from tests.servers.worker import Worker

FIRM = Path(__file__).with_name("format-1-cluster")
_TRADE = {"book": "equities/shares", "symbol": "AAA", "quantity": 400}
_FILES = {
    "trades.csv": "book,symbol,quantity\nequities/shares,AAA,400\n",
    "flows.csv": "years,symbol,quantity,forward,volatility\n0.5,AAA,100,101,0.2\n1,AAA,-50,102,0.2\n",
}
_JSON_COMMANDS = [
    "var",
    "var --sensitivities",
    "allocate",
    "allocate --explain",
    "whatif --trades trades.csv",
    "stress",
    "backtest --window 20",
    "replay ticks.jsonl --events events.jsonl",
    "cfar flows.csv",
    "describe",
    "inspect history.csv",
    "inspect positions.csv",
]


def _signature(name, function):
    for place, parameter in enumerate(each for each in inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.VAR_KEYWORD:
            yield f"python {name} takes settings as keywords"
        elif parameter.name != "self":
            where = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"argument {place}"
            yield f"python {name} {where} {parameter.name}"
            if parameter.default is not parameter.empty:
                yield f"python {name} default {parameter.name}={parameter.default!r}"
            else:
                yield f"required: python {name} {parameter.name}"


def python_names():
    for name in streamrisk.__all__:
        value = getattr(streamrisk, name)
        yield f"python {name}"
        yield from _signature(name, value)
        if inspect.isclass(value):
            yield from (f"python {name} is a {base.__name__}" for base in value.__mro__[1:-1])
            for method in (method for method in vars(value) if not method.startswith("_")):
                yield f"python {name}.{method}"
                yield from _signature(f"{name}.{method}", getattr(value, method))


def _columns(name, result):
    if isinstance(result, pd.DataFrame):
        yield from (f"python {name} column {column}" for column in (*filter(None, result.index.names), *result))
    else:
        for place, (field, frame) in enumerate(result._asdict().items()):
            yield f"python {name} item {place} {field}"
            yield from _columns(f"{name}.{field}", frame)


def python_results():
    firm = {"config": "streamrisk.toml"}
    monitor = streamrisk.Monitor(**firm)
    results = {name: getattr(streamrisk, name)(**firm) for name in ("var", "sensitivities", "allocate", "stress")}
    results |= {
        "whatif": streamrisk.whatif(trades="trades.csv", **firm),
        "backtest_history": streamrisk.backtest_history(window=20, **firm),
        "replay": streamrisk.replay("ticks.jsonl", events="events.jsonl", **firm),
        "cfar": streamrisk.cfar("flows.csv"),
        "describe": streamrisk.describe("history.csv"),
        "Monitor.trade": monitor.trade("AAA", 400, book="equities/shares"),
    }
    for method in ("risk", "limits", "allocate", "explain", "whatif", "alerts", "outcomes"):
        results[f"Monitor.{method}"] = getattr(monitor, method)()
    for name, result in results.items():
        yield from _columns(name, result)


def _output(line):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as errors:
        try:
            main(shlex.split(line))
        except SystemExit as ended:
            assert not ended.code, f"streamrisk {line}: {errors.getvalue()}"
    return out.getvalue()


def commands():
    for name in re.findall(r"^  (\S+)", _output("--help"), re.MULTILINE):
        yield f"command {name}"
        for flags in re.findall(r"^  (-\S.*?)(?:  |$)", _output(f"{name} --help"), re.MULTILINE):
            yield from (f"command {name} flag {flag}" for flag in re.findall(r"(?<![\w-])--?[a-z][\w-]*", flags))


def _fields(name, value):
    """The path of every field in a JSON value. A row of a log is known by its `event` and `kind`."""
    if isinstance(value, list):
        for item in value:
            yield from _fields(name, item)
    elif isinstance(value, dict):
        name += "".join(f"<{value[key]}>" for key in ("event", "kind") if key in value)
        for key, item in value.items():
            yield f"{name}.{key}"
            yield from _fields(f"{name}.{key}", item)


def command_results():
    for line in _JSON_COMMANDS:
        text, decoder = _output(f"{line} --json").strip(), json.JSONDecoder()
        while text:
            value, end = decoder.raw_decode(text)
            yield from _fields(f"json of {line}: ", value)
            text = text[end:].lstrip()


def _schema(name, kind, *, is_input):
    info = msgspec.inspect
    if isinstance(kind, info.StructType):
        name += f"<{kind.tag}>" if kind.tag else ""
        for field in kind.fields:
            path = f"{name}.{field.encode_name}"
            yield path
            if is_input and field.required:
                yield f"required: {path}"
            elif is_input and field.default is not msgspec.NODEFAULT:
                yield f"{path} default {field.default!r}"
            yield from _schema(path, field.type, is_input=is_input)
    elif isinstance(kind, info.LiteralType):
        yield from (f"{name} value {value!r}" for value in kind.values)
    elif isinstance(kind, info.UnionType):
        for each in kind.types:
            yield from _schema(name, each, is_input=is_input)
    elif isinstance(kind, info.CollectionType):
        yield from _schema(name, kind.item_type, is_input=is_input)


def schemas():
    for name, kind in {"setting ": Settings, "instruction ": Instruction, "instruments file ": Instrument}.items():
        yield from _schema(name, msgspec.inspect.type_info(kind), is_input=True)
    for name, kind in {"record ": LogRecord.__args__, "snapshot ": [Snapshot]}.items():
        for each in kind:
            event = "".join(f.default for f in msgspec.structs.fields(each) if f.name == "event")
            yield from _schema(name + event, msgspec.inspect.type_info(each), is_input=False)


def _routes(worker):
    for route in json.loads(worker.request("GET", "/api/v1")[1]):
        yield f"route {route}"
        method, path = route.split()
        if method == "GET":
            error = json.loads(worker.request("GET", f"{path}?no-such-parameter=1")[1])["error"]
            parameters = re.findall(r"\w+", error.partition("It takes ")[2])
            yield from (f"route {route} parameter {parameter}" for parameter in parameters)
            if not path.endswith(".csv"):
                query = "?book=equities/shares" if path.endswith("distribution") else ""
                yield from _fields(f"json of {route}: ", worker.get(path.removeprefix("/api/v1/") + query))
    header = worker.request("GET", "/api/v1/outcomes.csv")[1].splitlines()[0]
    yield from (f"outcomes.csv column {place} {name}" for place, name in enumerate(header.split(",")))
    for path in ("/", "/healthz", "/readyz", "/metrics"):
        yield f"route GET {path} answers {worker.request('GET', path)[0]}"
    yield from _fields("json of GET /readyz: ", json.loads(worker.request("GET", "/readyz")[1]))
    yield from _fields("json of POST whatif: ", worker.post("whatif", _TRADE)[1])


def _metrics(worker):
    wait_for(lambda: "p_value{" in worker.request("GET", "/metrics")[1], "the scores of the backtest")
    for family in text_string_to_metric_families(worker.request("GET", "/metrics")[1]):
        if family.name.startswith("streamrisk_"):
            yield f"metric {family.name} is a {family.type}"
            yield from (f"metric {sample.name} {{{','.join(sorted(sample.labels))}}}" for sample in family.samples)


def live(pager):
    worker = Worker(Path("streamrisk.toml").resolve(), environment={"PAGER_URL": pager.url})
    try:
        worker.start()
        for line in Path("feed.jsonl").read_bytes().splitlines():
            route = "events" if b'"type"' in line else "ticks"
            yield from _fields(f"json of POST {route}: ", worker.post(route, line)[1])
        wait_for(lambda: len(pager.accepted) == len(worker.get("alerts")), "the alerts to be delivered")
        yield from _fields("json of a webhook: ", pager.accepted)
        yield from _routes(worker)
        yield from _metrics(worker)
    finally:
        worker.terminate()


def interface():
    """A line that starts with "required:" is something that users must give."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings(), Inbox() as pager:
        warnings.simplefilter("ignore", UserWarning)
        shutil.copytree(FIRM, os.curdir, dirs_exist_ok=True)
        feed = [line for name in ("before", "after") for line in Path(f"{name}.jsonl").read_text().splitlines(True)]
        parts = {
            "feed.jsonl": feed,
            "ticks.jsonl": [line for line in feed if '"type"' not in line],
            "events.jsonl": [line for line in feed if '"split"' in line],
        }
        for name, text in (_FILES | {name: "".join(part) for name, part in parts.items()}).items():
            Path(name).write_text(text)
        return {*python_names(), *python_results(), *commands(), *command_results(), *schemas(), *live(pager)}


if __name__ == "__main__":
    print("\n".join(sorted(interface())))
