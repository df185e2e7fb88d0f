"""The flags that commands share, defined once.

    @with_inputs()
    def command(inputs: Inputs, by: Annotated[str, typer.Option()] = "position", as_json: Json = False) -> None:
        setup = inputs.setup()

A parameter of the command's own replaces the shared flag of the same name.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import wraps
from inspect import Parameter, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args, get_origin

import typer
from msgspec import Struct
from msgspec.structs import fields

from streamrisk.model.errors import InputError
from streamrisk.model.file_options import FileOptions
from streamrisk.model.methods import RiskSettings

if TYPE_CHECKING:
    from streamrisk.model.settings import Settings
    from streamrisk.model.setup import Setup

Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")]
OneBook = Annotated[str | None, typer.Option(help="Show this book only.")]
Config = Annotated[Path, typer.Option("--config", "-c", help="The settings file.")]
Command = Callable[..., None]

DEFAULT_CONFIG = Path("streamrisk.toml")
_LISTS = ("confidence", "methods", "stress_window")
_BY_SYMBOL = ("drift", "expected_return", "volatility")
_CLOCK = {"bar": "bar", "close": "close", "calendar": "calendar", "close_timezone": "timezone"}
_HELP = {
    "positions": "The positions file.",
    "instruments": "The instruments file.",
    "currency": "The base currency.",
    "capital": "What weights in the positions file are shares of.",
    "as_of": "Leave out the history after this date or time.",
    "bar": "The length of a bar, such as 1d or 5m.",
    "close": "The time of the daily close, such as 16:00.",
    "close_timezone": "The time zone of the close.",
    "calendar": "weekdays, 24/7, or an exchange's code such as XNYS.",
    "window": "Bars of returns in the window.",
    "horizon": "The horizon, in bars.",
    "time_decay": "true or false: whether scenarios age options and bonds to the horizon.",
    "confidence": "Confidence levels: repeat the flag, or give a comma list.",
    "methods": "Repeat the flag, or give a comma list.",
    "quantile": "The rule that picks VaR from the scenarios.",
    "mean": "The mean return.",
    "reference": "What a loss is measured from.",
    "uncovered": "What becomes of a book with a position that lacks history.",
    "benchmark": "The symbol that beta is measured against.",
    "covariance": "The estimator.",
    "decay": "The decay of the EWMA covariance and of the filter.",
    "shrinkage": "The weight of the covariance's diagonal, from 0 to 1.",
    "returns": "The returns of the parametric methods.",
    "degrees_of_freedom": "Of Student's t.",
    "age_decay": "The decay of the age-weighted method.",
    "stress_window": "The dates of the stressed method: START,END.",
    "simulations": "Simulated scenarios.",
    "seed": "Fixes the random numbers.",
    "shocks": "The distribution of simulated shocks.",
    "steps": "Steps in a simulated path.",
    "variance_reduction": "Of the simulation.",
    "bars_per_year": "Turns yearly figures into figures for a bar.",
    "drift": "Yearly drift of the log price: a number, or SYMBOL=number pairs.",
    "expected_return": "Yearly: a number, or SYMBOL=number pairs.",
    "volatility": "Yearly: a number, or SYMBOL=number pairs.",
    "correlation": "One number for all pairs, or the path of a matrix.",
    "date_column": "The column of dates or timestamps, by name or number.",
    "time_column": "The column of times of day, where it is apart from the date.",
    "symbol_column": "The column of symbols.",
    "price_column": "The column of prices.",
    "book_column": "The column of books.",
    "quantity_column": "The column of quantities.",
    "symbol": "The symbol of a price file that names none.",
    "date_order": "The order of day, month and year.",
    "decimal": "The decimal mark in files.",
    "timezone": "The zone of times without an offset; the clock's if not given.",
    "price_scale": "Multiplies every price that is read.",
    "separator": "The separator of a text file: a character, or tab.",
    "encoding": "The encoding of a text file, such as cp1250.",
    "sheet": "The sheet of a workbook, by name or number.",
    "max_inflation": "Refuse an archive that inflates to more than this many times its size.",
}


@dataclass(frozen=True)
class Inputs:
    """What the shared flags said. `overrides` has the shape of the settings file, and holds only what was given."""

    config: Path | None
    overrides: Mapping[str, Any]
    as_of: str | None = None

    def settings(self) -> "Settings":
        """The settings with the flags applied. No price or position file is read."""
        from streamrisk.files.config.settings import load_settings

        return load_settings(self.config, self.overrides)[0]

    def setup(self, *, need_positions: bool = True) -> "Setup":
        """Reads every file, cuts the history at --as-of, and prints `Setup.warnings` on standard error."""
        from streamrisk.files.config.settings import load_settings
        from streamrisk.files.setup import read_setup

        settings, places = load_settings(self.config, self.overrides)
        setup = read_setup(settings, places, as_of=self.as_of, need_positions=need_positions)
        for warning in setup.warnings:
            warn(warning)
        return setup


def warn(message: str) -> None:
    from streamrisk.report.tables import printable

    typer.echo(f"warning: {printable(message)}", err=True)


def with_inputs(
    *, prices: Literal["argument", "option"] | None = "argument", risk: bool | Collection[str] = True
) -> Callable[[Command], Command]:
    """Gives a command the shared flags, and hands them to its parameter `inputs`.

    Price files are the command's arguments, or `--history` where it has other arguments. With `prices=None` there
    are no flags for a portfolio either. -c and the `[files]` flags are always there. Where no file at all is named,
    the settings are those of ./streamrisk.toml. `risk` may name the only `[risk]` keys that the command heeds.
    """

    def decorate(command: Command) -> Command:
        own = {name: each for name, each in signature(command, eval_str=True).parameters.items() if name != "inputs"}
        shared = [each for each in _parameters(prices, risk) if each.name not in own]

        @wraps(command)
        def wrapper(**given: Any) -> None:
            flags = {each.name: value for each in shared if (value := given.pop(each.name)) not in (None, [], ())}
            command(inputs=_inputs(flags, find_config=prices is not None), **given)

        parameters = [*(each.replace(kind=Parameter.KEYWORD_ONLY) for each in own.values()), *shared]
        wrapper.__signature__ = signature(command).replace(parameters=parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
        return wrapper

    return decorate


def _parameters(prices: str | None, risk: bool | Collection[str]) -> Iterator[Parameter]:
    yield _parameter("config", Path, typer.Option("--config", "-c", metavar="FILE", help="The settings file."))
    if prices:
        about = "Price files, folders or globs; - is standard input."
        argument = typer.Argument(metavar="[PRICES]...", help=about, show_default=False)
        option = typer.Option("--history", metavar="FILE", help=about)
        yield _parameter("history", list[str], argument if prices == "argument" else option)
        yield from (_flag(name, "FILE") for name in ("positions", "instruments"))
        yield from (_flag(name) for name in ("currency", "capital", "as_of", *_CLOCK))
    yield from (flag for flag in _section(RiskSettings) if risk is True or (risk and flag.name in risk))
    yield from _section(FileOptions)


def _section(section: type[Struct]) -> Iterator[Parameter]:
    for field in fields(section):
        literals = [kind for kind in (field.type, *get_args(field.type)) if get_origin(kind) is Literal]
        choices = " | ".join(choice for kind in literals for choice in get_args(kind))
        numeric = field.type in (int, float) or field.name == "confidence"
        yield _flag(field.name, "CHOICE" if choices else "NUMBER" if numeric else "TEXT", choices)


def _flag(name: str, metavar: str = "TEXT", choices: str = "") -> Parameter:
    names = ["--method", "--methods"] if name == "methods" else [f"--{name.replace('_', '-')}"]
    about = f"{_HELP.get(name, '')} {choices and f'[{choices}]'}".strip()
    kind = list[str] if name in (*_LISTS, *_BY_SYMBOL) else str
    return _parameter(name, kind, typer.Option(*names, metavar=metavar, help=about))


def _parameter(name: str, kind: Any, info: Any) -> Parameter:
    return Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, info])


def _inputs(flags: dict[str, Any], *, find_config: bool) -> Inputs:
    config, as_of = flags.pop("config", None), flags.pop("as_of", None)
    if config is None and find_config and not flags.keys() & {"positions", "history"} and DEFAULT_CONFIG.exists():
        config = DEFAULT_CONFIG
    overrides: dict[str, Any] = {}
    for name, given in flags.items():
        if name in _CLOCK:
            overrides.setdefault("clock", {})[_CLOCK[name]] = given
        elif name in RiskSettings.__struct_fields__:
            overrides.setdefault("risk", {})[name] = _risk_value(name, given)
        elif name in FileOptions.__struct_fields__:
            overrides.setdefault("files", {})[name] = given
        else:
            overrides[name] = given
    return Inputs(config, overrides, as_of)


def _risk_value(name: str, given: str | list[str]) -> object:
    if isinstance(given, str):
        return given
    items = [item.strip() for text in given for item in text.split(",") if item.strip()]
    if name in _LISTS:
        return items if name == "stress_window" else list(dict.fromkeys(items))
    if len(items) == 1 and "=" not in items[0]:
        return items[0]
    if not all("=" in item for item in items):
        raise InputError(f"--{name.replace('_', '-')} takes one number, or pairs like AAPL=0.2,IBM=0.15.")
    return {symbol.strip(): number for symbol, _, number in (item.rpartition("=") for item in items)}
