import numpy as np
import pytest
from pytest import approx

from streamrisk.demo.play import SECONDS_A_DAY
from streamrisk.demo.samples import SETTINGS, write_samples
from streamrisk.demo.story import autumn_2008
from streamrisk.engine.engine import Engine
from streamrisk.files.setup import load_setup
from streamrisk.model.records import BacktestAlert, DataAlert, DeadLetter, LimitAlert, Outcome
from streamrisk.model.times import iso


@pytest.fixture(scope="module")
def story():
    return autumn_2008()


@pytest.fixture(scope="module")
def record(story, tmp_path_factory):
    """What the start, and then each day, puts on record."""
    folder = tmp_path_factory.mktemp("demo")
    write_samples(folder, story, ticks=False)
    setup = load_setup(folder / SETTINGS)
    monitor = Engine(setup)
    assert [*setup.warnings, *monitor.warnings] == []
    record = [monitor.drain().records]
    for day in story.days:
        monitor.apply(day)
        record.append(monitor.drain().records)
    return record


def test_each_day_ends_on_its_real_closes(story):
    last = {iso(day.timestamps[-1]): dict(zip(day.symbols, day.prices[-9:], strict=True)) for day in story.days}
    # The day that Lehman Brothers failed, as the index providers and the ECB published it.
    lehman = last["2008-09-15T20:00:00+00:00"]
    assert [lehman[symbol] for symbol in ("SP500", "NASDAQ", "EURUSD")] == approx([1192.70, 2179.91, 1.4151])


def test_the_story_is_the_same_on_every_run(story):
    assert np.array_equal(autumn_2008().days[-1].prices, story.days[-1].prices)


def test_the_firm_starts_within_its_limits_and_with_a_zone(record):
    assert not [entry for entry in record[0] if isinstance(entry, LimitAlert)]
    assert {entry.observations for entry in record[0] if isinstance(entry, Outcome)} >= {250}


def test_thirty_seconds_show_a_warning_a_breach_an_exception_and_a_change_of_zone(record):
    seen = [entry for day in record[1 : 1 + int(30 / SECONDS_A_DAY)] for entry in day]
    assert {entry.state for entry in seen if isinstance(entry, LimitAlert)} == {"warning", "breach", "resolved"}
    shown = [a for a in seen if isinstance(a, BacktestAlert) and (a.method, a.confidence) == ("historical", 0.99)]
    assert {alert.problem for alert in shown if alert.book == "firm"} == {"exception", "zone"}


def test_the_simulated_feed_is_clean(record):
    assert not [entry for day in record for entry in day if isinstance(entry, DataAlert | DeadLetter)]


def test_the_firms_main_limit_goes_into_breach_on_29_september_and_stays_there(record):
    alerts = [a for day in record for a in day if isinstance(a, LimitAlert) and a.rule == "firm:var:adaptive:0.99"]
    that_day = [alert for alert in alerts if alert.timestamp.startswith("2008-09-29")]
    assert "resolved" not in {alert.state for alert in that_day}
    assert (that_day[-1].state, that_day[-1].cause) == ("breach", "tick")
    assert that_day[-1].timestamp < "2008-09-29T19:00"
