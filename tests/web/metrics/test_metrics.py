import asyncio
import re
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import fields, replace
from prometheus_client.parser import text_string_to_metric_families
from scipy.stats import chi2

from streamrisk.model.connections import KafkaSettings
from streamrisk.model.records import Contributor
from streamrisk.model.results import (
    BookRow,
    Contributors,
    LimitStatus,
    RiskRow,
    Snapshot,
    StressRow,
    Unavailable,
    ZoneRow,
)
from streamrisk.model.series import Series
from streamrisk.model.settings import BacktestSettings, Settings
from streamrisk.web.backend import Health, NotReadyError
from streamrisk.web.metrics.collector import Metrics
from tests.servers.processes import program

MODEL = {"book": "firm", "method": "historical", "confidence": 0.95}
LABELS = MODEL | {"confidence": "0.95"}
SETTINGS = Settings(backtest=BacktestSettings(window=1043), kafka=KafkaSettings(shards=3))
NO_HISTORY = Unavailable("no-history", "ACME")


def snapshot(book="firm", **changes):
    model = MODEL | {"book": book}
    limit = {"rule": "r", "measure": "var", "scenario": None, "unit": "money", "limit": 100.0, "warn": 0.9}
    last = {"date": "2008-10-14", "var": 99.0, "pnl": -120.0, "exception": True}
    whole = Snapshot(
        currency="USD",
        clock="2008-10-15T14:30:00+00:00",
        last_tick=None,
        last_close="2008-10-14T20:00:00+00:00",
        next_close=None,
        market_open=True,
        observations=125,
        window=500,
        ticks=900,
        ignored=5,
        rejected={"late": 3},
        closes=2,
        missing_bars=0,
        stale=("IBM",),
        held_back=(),
        risk=(RiskRow(**model, horizon=1, var=104.5, es=130.25, value=2000.0),),
        books=(BookRow(**{field.name: 1.0 for field in fields(BookRow)} | {"book": book, "beta": None}),),
        limits=(LimitStatus(**model, **limit, value=104.5, utilisation=1.045, state="breach"),),
        stress=(StressRow(book=book, scenario="crash", loss=400.0),),
        contributors=(Contributors(**model, top=(Contributor("IBM", 150.0), Contributor("SPY", -19.75))),),
        zones=(ZoneRow(**model, **last, observations=1043, exceptions=57, zone="green"),),
    )
    return replace(whole, **changes)


def record(exceptions):
    pnl = np.where(np.random.default_rng(0).permutation(1043) < exceptions, -2.0, 0.0)
    dates = tuple(map(str, np.datetime64("2004-01-01") + np.arange(1043)))
    return Series(**MODEL, horizon=1, dates=dates, var=np.ones(1043), es=np.full(1043, 2.0), pnl=pnl, actual=pnl)


class Worker:
    def __init__(self, **shards):
        self.shards = {int(name[-1]): each for name, each in shards.items()}
        self.record = []
        self.analyses = 0
        self.obstacle = None

    def owned(self):
        return self.shards

    def health(self):
        return Health(
            problems=(),
            shards=tuple(self.shards),
            received=908,
            lag=4,
            last_commit=1.5e9,
            last_received=None,
            latency_bounds=(0.01, 0.1),
            latency_counts=(5, 2, 1),
            latency_sum=0.5,
            outbox={"pager": 2},
            delivered={"pager": 7},
            delivery_failures={"pager": 1},
        )

    async def analyse(self, work, book=None):
        self.analyses += 1
        if self.obstacle:
            await self.obstacle()
        return [work(SimpleNamespace(series=lambda: self.record))]


class Scrape:
    def __init__(self, body):
        self.text = body.decode()
        self.families = [family for family in text_string_to_metric_families(self.text) if "streamrisk" in family.name]

    def all(self, name):
        samples = [sample for family in self.families for sample in family.samples]
        return [(sample.labels, sample.value) for sample in samples if sample.name == f"streamrisk_{name}"]

    def values(self, name, **labels):
        return [value for found, value in self.all(name) if found.items() >= labels.items()]


async def scrape_of(metrics):
    return Scrape((await metrics.render())[0])


def scrape(worker):
    return asyncio.run(scrape_of(Metrics(worker, SETTINGS)))


def test_var_and_es_have_exactly_the_three_labels():
    found = scrape(Worker(shard0=snapshot()))
    assert (found.all("var"), found.all("es")) == ([(LABELS, 104.5)], [(LABELS, 130.25)])


def test_an_unavailable_figure_is_absent_with_its_reason_and_its_breach_stands():
    known = snapshot()
    unknown = snapshot(
        risk=(replace(known.risk[0], var=None, es=None, unavailable=NO_HISTORY),),
        limits=(replace(known.limits[0], value=None, utilisation=None, unavailable=NO_HISTORY),),
        stress=(replace(known.stress[0], loss=None, unavailable=NO_HISTORY),),
    )
    found = scrape(Worker(shard0=unknown, shard2=snapshot("other")))
    for name in ("var", "es", "limit_value", "limit_utilisation_ratio", "stress_loss"):
        assert [labels["book"] for labels, _ in found.all(name)] == ["other"]
    for name in ("risk_unavailable", "limit_unavailable", "stress_unavailable"):
        assert found.values(name, book="firm", reason="no-history") == [1]
    assert found.values("limit_state", book="firm") == [2]
    assert found.values("shard_unavailable_figures", reason="no-history") == [1, 0]


@pytest.mark.parametrize(
    ("name", "labels", "expected"),
    [
        ("limit_amount", {"rule": "r", "measure": "var"}, [100]),
        ("es_contribution", {"symbol": "SPY"}, [-19.75]),
        ("book_beta", {}, []),
        ("backtest_last_pnl", LABELS, [-120]),
        ("backtest_zone", LABELS, [0]),
        ("shard_clock_timestamp_seconds", {"shard": "1"}, [1_224_081_000]),
        ("shard_last_tick_timestamp_seconds", {}, []),
        ("shard_dead_letters_total", {"reason": "late"}, [3]),
        ("shard_dead_letters_total", {"reason": "malformed"}, [0]),
        ("shard_window_fill_ratio", {}, [0.25]),
        ("shards", {}, [3]),
        ("commit_latency_seconds_bucket", {}, [5, 7, 8]),
        ("outbox_alerts", {"receiver": "pager"}, [2]),
    ],
)
def test_figures_reach_their_metrics(name, labels, expected):
    assert scrape(Worker(shard1=snapshot())).values(name, **labels) == expected


def test_p_values_are_scored_once_a_close_and_leave_with_their_shard():
    async def kupiec_when(holds):
        async with asyncio.timeout(120):
            while not holds(found := (await scrape_of(metrics)).values("backtest_p_value", test="kupiec")):
                await asyncio.sleep(0.02)
        return found

    async def run():
        worker.record = [record(57)]
        first = await kupiec_when(bool)
        # 57 exceptions of 1,043 at 95% have the likelihood ratio 0.46147.
        assert first == pytest.approx([chi2.sf(0.46147, 1)], abs=1e-5)
        worker.record = [record(90)]
        assert (await kupiec_when(bool), worker.analyses) == (first, 1)
        worker.shards = {0: snapshot(last_close="2008-10-15T20:00:00+00:00")}
        assert await kupiec_when(lambda found: found != first) < [0.001]
        worker.shards = {}
        assert "book=" not in (await scrape_of(metrics)).text

    worker = Worker(shard0=snapshot())
    metrics = Metrics(worker, SETTINGS)
    asyncio.run(run())


@pytest.mark.parametrize("recovering", [False, True])
def test_a_scrape_does_not_depend_on_the_backtests(recovering):
    async def obstacle():
        if recovering:
            raise NotReadyError("The monitor is recovering.")
        await asyncio.Event().wait()

    async def run():
        metrics = Metrics(worker, SETTINGS)
        scrapes = [await scrape_of(metrics) for _ in range(2)]
        await metrics.close()
        return scrapes

    worker = Worker(shard0=snapshot())
    worker.obstacle = obstacle
    assert [found.values("var") for found in asyncio.run(run())] == [[104.5], [104.5]]
    assert worker.analyses == (2 if recovering else 1)


@pytest.mark.monitoring
def test_odd_names_stay_text_and_promtool_has_no_complaint():
    book = 'a"} 1 \\n 東京 <b>'
    found = scrape(Worker(shard0=snapshot(book), shard1=snapshot()))
    assert found.values("var", book=book) == [104.5]
    lint = subprocess.run([program("promtool"), "check", "metrics"], input=found.text, capture_output=True, text=True)
    assert (lint.returncode, lint.stderr) == (0, "")


def test_the_manual_lists_every_metric():
    manual = (Path(__file__).parents[3] / "docs" / "monitoring.md").read_text("utf-8")
    exported = re.findall(r"^# TYPE streamrisk_(\w+)", scrape(Worker()).text, re.MULTILINE)
    assert exported
    assert [name for name in exported if f"`{name}`" not in manual] == []
