from datetime import date
from pathlib import Path
from typing import get_args

import pytest
from msgspec import Struct
from msgspec.structs import fields

from streamrisk.files.config.settings import load_settings
from streamrisk.files.setup import load_setup
from streamrisk.model.errors import InputError
from streamrisk.model.settings import Settings
from tests.files.reading import settings_from, write

LIMITS = '[[limits]]\nbook = "a"\namount = 1\n\n[[limits]]\nbook = "b"\n'


def load(folder, text, overrides=None):
    return load_settings(Path(write(folder, text, "streamrisk.toml")), overrides)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_file_as_notepad_saves_it(tmp_path, encoding):
    settings, _ = load(tmp_path, '[[limits]]\r\nbook = "Zürich"\r\namount = 5\r\n'.encode(encoding))
    assert (settings.limits[0].book, settings.limits[0].amount) == ("Zürich", 5)


def test_plain_meanings_are_accepted_and_paths_are_relative_to_the_file(tmp_path):
    settings, _ = load(
        tmp_path,
        "history = 'in\\prices.csv'\n[clock]\nclose = 17:30:00\n[risk]\nconfidence = '97.5%'\nmethods = 'Monte Carlo'\n"
        "window = 250.0\nstress_window = ['2008-01-02', 2008-12-31]",
    )
    assert (settings.history, settings.data_dir) == ((str(tmp_path / "in/prices.csv"),), str(tmp_path / ".streamrisk"))
    assert (settings.clock.close, settings.risk.confidence, settings.risk.window) == ("17:30", (0.975,), 250)
    assert (settings.risk.methods, settings.risk.stress_window[0]) == (("monte-carlo",), date(2008, 1, 2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n[risk]\nwindow = 5 00", "line 3: This is not valid TOML"),
        ("currency = USD", "line 1: .*in quotes"),
        ("currency = \u201cUSD\u201d", "line 1: .*curly quotes"),
        ('positions = "C:\\Users\\me\\p.csv"', "line 1: .*backslash"),
        ("[risk]\nconfidence = 0,99", "line 2: .*no comma"),
        ("[risk]\nseed = 1\nseed = 2", "line 3: .*twice"),
        ("[risk]\n\nwindw = 5", r'line 3: "windw" is not a setting in \[risk\]. Did you mean "window"'),
        ("[risks]\nwindow = 5", 'line 1: .*Did you mean "risk"'),
        ("window = 5", r"line 1: .*belongs in \[risk\]"),
        ('[risk]\nwindow = 5\npositions = "p.csv"', "line 3: .*at the top"),
        ('[risk]\nwindow = "many"', 'line 2: window must be a whole number, not "many"'),
        ("[risk]\nwindow = true", "line 2: window must be a whole number"),
        ('[risk]\nquantile = "low"', 'line 2: .*"lower", "upper", "linear"'),
        ("[risk]\nconfidence = [\n0.95,\n99]\nseed = 1", "line 2: confidence 99 .*0.99"),
        ("[risk]\ndecay = nan", "line 2: decay"),
        ('[clock]\ntimezone = "Paris"', "line 2: timezone"),
        ("risk = 5", "line 1: risk must be a section"),
        (LIMITS + "amount = -1", "line 7: amount must be"),
        (LIMITS, "line 5: .*no amount"),
        (LIMITS + 'amount = 1\nmeasure = "stress"\nscenario = "x"', "line 9: scenario"),
        ('[[stress]]\nname = "x"\n[stress.shocks]\nA = "big"', "line 4: A must be a number"),
    ],
)
def test_bad_setting_names_file_line_and_cure(tmp_path, text, message):
    with pytest.raises(InputError, match=f"streamrisk.toml, {message}"):
        load(tmp_path, text)


def test_value_that_may_be_a_secret_is_not_echoed(tmp_path):
    for text in ("[redis]\nurl = redis://:hunter2@host", '[redis]\nurl = ["redis://:hunter2@host"]'):
        with pytest.raises(InputError) as error:
            load(tmp_path, text)
        assert "hunter2" not in str(error.value)


def test_override_replaces_one_key_and_is_not_blamed_on_the_file(tmp_path):
    text = "[risk]\nwindow = 100\nseed = 7\n" + LIMITS + "amount = 2"
    settings, places = load(tmp_path, text, {"risk": {"window": "250"}})
    assert (settings.risk.window, settings.risk.seed) == (250, 7)
    assert "risk.window" not in places and places["limits.1.book"].endswith("line 9")
    with pytest.raises(InputError, match=r"^window must be"):
        load(tmp_path, text, {"risk": {"window": 1}})


def test_missing_file_is_blamed_on_the_line_that_names_it(tmp_path):
    with pytest.raises(InputError, match=r"toml, line 2: .*held.csv: There is no such file"):
        load_setup(Path(write(tmp_path, '\npositions = "held.csv"', "streamrisk.toml")))


@pytest.mark.parametrize("matrix", [",A,B\nA,1,0.5\nB,0.5,1", "symbol;A;B\nB;0,5;1\nA;1;", "A,B\n1,50%\n50%,1"])
def test_correlation_may_be_a_table(tmp_path, matrix):
    write(tmp_path, matrix, "rho.csv")
    settings, _ = load(tmp_path, '[risk]\ncorrelation = "rho.csv"')
    assert settings.risk.correlation == {"A": {"A": 1, "B": 0.5}, "B": {"A": 0.5, "B": 1}}


@pytest.mark.parametrize(
    ("matrix", "message"),
    [(",A,B\nA,1,0.5\nB,0.4,1", "line 3: .*symmetric"), (",A,B\nA,0.04,0\nB,0,1", "line 2: .*must be 1")],
)
def test_bad_correlation_table_is_refused(tmp_path, matrix, message):
    with pytest.raises(InputError, match=message):
        settings_from({"risk": {"correlation": write(tmp_path, matrix)}})


def sections(kind, name):
    """(a section's name, its keys), for it and those inside it."""
    inner = {
        field.name: each
        for field in fields(kind)
        for each in (field.type, *get_args(field.type))
        if isinstance(each, type) and issubclass(each, Struct)
    }
    yield name, [key for key in kind.__struct_fields__ if key not in inner]
    for key, each in inner.items():
        yield from sections(each, key if kind is Settings else f"{name}.{key}")


def test_manual_has_every_key_under_its_section():
    parts = (Path(__file__).parents[3] / "docs" / "settings.md").read_text("utf-8").split("\n## ")
    texts = {part.partition("\n")[0].strip("[]"): part for part in parts}
    missing = [
        (name, key) for name, keys in sections(Settings, "Top level") for key in keys if f"`{key}`" not in texts[name]
    ]
    assert missing == []


def test_name_in_another_code_page_is_refused_and_not_garbled(tmp_path):
    text = '[[stress]]\nname = "{}"\nshocks = {{ ABC = -0.2 }}'
    path = tmp_path / "s.toml"
    path.write_bytes(text.format("Падение").encode("cp1251"))
    with pytest.raises(InputError, match="line 2: This text is not UTF-8"):
        load_settings(path)
    path.write_bytes(text.format("Stürzende Börse").encode("cp1252"))
    assert load_settings(path)[0].stress[0].name == "Stürzende Börse"
