import io

import pytest
from rich.console import Console

from streamrisk.engine.engine import Engine
from streamrisk.model.events import Trade
from streamrisk.model.limits import Limit
from streamrisk.model.records import LimitAlert
from streamrisk.model.settings import BacktestSettings
from streamrisk.report.live_table import render
from tests.web.monitors import small_firm, worst_loss

MARKUP = "[bold]x[red]:smile:"


@pytest.fixture(scope="module")
def screen():
    """Of 60 books, "zulu" is in breach, one with markup for a name in warning, and "yankee" has no figure."""
    holdings = {f"book{number:02}": {"AAA": 100} for number in range(57)}
    holdings |= {"zulu": {"AAA": 2_000_000}, MARKUP: {"AAA": 950}, "yankee": {"AAA": 1}}
    limits = (Limit(book="*", amount=float(worst_loss({"AAA": 100_000}))),)
    monitor = Engine(small_firm("unused", holdings, limits=limits, backtest=BacktestSettings()))
    monitor.apply(Trade(id="1", book="yankee", symbol="NEW", quantity=1))
    alerts = [record for record in monitor.drain().records if isinstance(record, LimitAlert)]

    def screen(width, height):
        console = Console(file=io.StringIO(), width=width, height=height)
        console.print(render([monitor.view().snapshot()], alerts, banner="Simulated", address="http://127.0.0.1:1"))
        return console.file.getvalue().splitlines()

    return screen


def test_the_worst_books_come_first_with_their_state_in_words(screen):
    lines = screen(120, 30)
    first = next(number for number, line in enumerate(lines) if line.startswith("Book")) + 1
    assert [line.split()[:2] for line in lines[first : first + 3]] == [
        ["zulu", "BREACH"],
        ["yankee", "UNJUDGED"],
        [MARKUP, "WARNING"],
    ]
    assert "n/a" in lines[first + 1]


@pytest.mark.parametrize(("width", "height"), [(200, 50), (80, 24), (50, 12)])
def test_it_fits_the_screen_without_cutting_a_number(screen, width, height):
    lines = screen(width, height)
    assert len(lines) < height
    assert max(map(len, lines)) <= width
    assert any(line.startswith("zulu") and f"{worst_loss({'AAA': 200_000_000}):,.0f}" in line for line in lines)
    assert any("more books" in line for line in lines)
