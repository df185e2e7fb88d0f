"""Slices, references and drawdowns, over HTTP and in the metrics."""

from prometheus_client.parser import text_string_to_metric_families
from pytest import approx

from streamrisk.model.limits import Limit
from tests.servers.processes import wait_for
from tests.web.monitors import tick, worst_loss


def test_columns_that_are_posted_slice_limits_metrics_and_allocations(monitor):
    rows = {"AAA": "oil", "BBB": "banks"}
    monitor.post(
        "instruments", [{"id": s, "instrument": {"symbol": s, "sector": sector}} for s, sector in rows.items()]
    )
    parts = [{"slice": {"sector": "oil"}}, {"slice": {"sector": ["banks"]}}, {"horizon": 4}, {}]
    monitor.post("limits", [{"book": "firm", "amount": 1e6, **part} for part in parts])
    # A scrape reads the last snapshot, which may be from before the request.
    wait_for(lambda: b'horizon="4"' in monitor.ask("GET", "/metrics").body, "the new limits in the metrics")
    families = text_string_to_metric_families(monitor.ask("GET", "/metrics").body.decode())
    samples = next(family.samples for family in families if family.name == "streamrisk_limit_value")
    found = {(s.labels.get("slice"), s.labels.get("horizon")): s.value for s in samples if s.labels["book"] == "firm"}
    whole = worst_loss({"AAA": 80_000, "BBB": 50_000})
    oil, banks = worst_loss({"AAA": 80_000}), worst_loss({"BBB": 50_000})
    assert found == approx(
        {("sector=oil", None): oil, ("sector=banks", None): banks, (None, "4"): 2 * whole, (None, None): whole}
    )
    allocated = monitor.get("allocate?book=firm&by=sector&method=historical&confidence=0.99")
    assert {row["group"] for row in allocated} == {"oil", "banks"}
    assert sum(row["contribution"] for row in allocated) == approx(whole)
    assert 'Did you mean "sector"' in monitor.refusal("GET", "allocate?by=secter")
    misnamed = {"id": "1", "instrument": {"symbol": "AAA", "contract size": 100}}
    assert 'Did you mean "multiplier"' in monitor.refusal("POST", "instruments", misnamed)


def test_a_drawdown_is_reset_on_record(start):
    monitor = start(limits=(Limit(book="firm/a", measure="drawdown", amount=2000),))
    monitor.post("ticks", [tick(104), tick(101)])
    assert [(row["state"], row["value"], row["days_in_breach"]) for row in monitor.get("limits")] == [
        ("breach", 3000, 1)
    ]
    monitor.post("limits/reset-drawdown", {"rule": "firm/a:drawdown", "book": "firm/a", "user": "cro"})
    assert [(row["state"], row["value"]) for row in monitor.get("limits")] == [("ok", 0)]
    assert [row["user"] for row in monitor.get("audit?action=reset-drawdown")] == ["cro"]
