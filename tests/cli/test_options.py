import shlex

import pytest
import typer
from typer.testing import CliRunner

from streamrisk.cli.options import Inputs, with_inputs
from streamrisk.model.file_options import FileOptions
from streamrisk.model.methods import RiskSettings
from tests.cli.terminal import write


def invoke(line, **how):
    found = []

    @with_inputs(**how)
    def command(inputs: Inputs) -> None:
        found.append(inputs.settings())

    app = typer.Typer(rich_markup_mode=None)
    app.command()(command)
    result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    return found[0] if found else result.output


def test_every_risk_and_files_key_is_a_flag():
    usage = invoke("--help")
    for key in (*RiskSettings.__struct_fields__, *FileOptions.__struct_fields__):
        assert f"--{key.replace('_', '-')} " in usage


def test_command_may_take_only_some_risk_flags():
    usage = invoke("--help", risk=("seed",))
    assert "--seed" in usage and "--window" not in usage


def test_lists_repeat_or_take_commas_and_tables_take_pairs():
    risk = invoke("--confidence 0.95,0.99 --confidence 0.9 --method filtered --drift 0.1 --volatility A=0.2,B=30%").risk
    assert (risk.confidence, risk.methods) == ((0.95, 0.99, 0.9), ("filtered",))
    assert (risk.drift, risk.volatility) == (0.1, {"A": 0.2, "B": 0.3})


@pytest.mark.parametrize(("line", "window"), [("", 100), ("--window 50", 50), ("--positions other.csv", 500)])
def test_settings_of_the_folder_count_only_when_no_file_is_named(tmp_path, monkeypatch, line, window):
    monkeypatch.chdir(tmp_path)
    write("streamrisk.toml", "[risk]\nwindow = 100")
    assert invoke(line).risk.window == window
