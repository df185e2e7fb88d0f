"""The entry point. A command's module is imported only when the command runs, so that `--help` answers at once."""

import gc
import sys
from importlib import import_module

from streamrisk.model.errors import InputError

# name: (module in this package, with a typer function `command`; one line of help)
COMMANDS = {
    "demo": ("demo", "Watch a firm live through autumn 2008."),
    "init": ("init", "Write a working streamrisk.toml for your holdings, or with sample files."),
    "run": ("run", "Run the live monitor."),
    "bridge": ("bridge", "Put the ticks of the settings' sources on a cluster's topic."),
    "record": ("record", "Save the ticks of the settings' sources to a file."),
    "publish": ("publish", "Send tick files to a running monitor, over Kafka or HTTP."),
    "load": ("load", "Send positions, trades, instruments or prices to a running monitor."),
    "replay": ("replay", "Run tick files through the engine, leaving any live store alone."),
    "var": ("var", "VaR and ES of a portfolio, with the methods side by side."),
    "allocate": ("allocate", "Split ES and VaR among positions and sub-books."),
    "whatif": ("whatif", "Figures and limit states after proposed trades."),
    "stress": ("stress", "Losses under named shocks and in the worst historical scenarios."),
    "backtest": ("backtest", "Test forecasts against outcomes over a history."),
    "report": ("report", "Write a backtest and risk report as one HTML file."),
    "cfar": ("cfar", "Cash-flow-at-risk of future flows."),
    "describe": ("describe", "Statistics of prices and returns."),
    "inspect": ("inspect", "Show how a file, or a sample of messages, is read."),
    "test-alert": ("test_alert", "Send a test alert to the receivers."),
    "token": ("token", "Make a token for a named user, and its entry for the settings."),
    "export": ("export", "Back up the store to a file."),
    "import": ("restore", "Restore the store from a backup."),
}


def _usage() -> str:
    lines = [f"  {name:<11} {summary}" for name, (_, summary) in COMMANDS.items()]
    head = "Usage: streamrisk COMMAND [OPTIONS]\n\nExact VaR and expected shortfall after every tick.\n\nCommands:"
    return "\n".join([head, *lines, "", "`streamrisk COMMAND --help` lists a command's options."])


def main(arguments: list[str] | None = None) -> None:
    """Always ends in `SystemExit`: 2 for bad input."""
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    try:
        if name in ("--help", "-h"):
            print(_usage())
        elif name == "--version":
            from importlib.metadata import version

            print(f"streamrisk {version('streamrisk')}")
        else:
            _run(name, rest)
    except InputError as error:
        print(f"streamrisk: {error}", file=sys.stderr)
        sys.exit(2)
    sys.exit(0)


def _run(name: str, arguments: list[str]) -> None:
    import typer

    from streamrisk.model.errors import did_you_mean

    if name not in COMMANDS:
        raise InputError(f'There is no command "{name}".{did_you_mean(name, COMMANDS)} See `streamrisk --help`.')
    # Imports make many objects that live on, and the default threshold has them searched again and again.
    gc.set_threshold(50_000)
    app = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["--help", "-h"]},
    )
    app.command(name)(import_module(f"streamrisk.cli.{COMMANDS[name][0]}").command)
    app(arguments, prog_name=f"streamrisk {name}")
