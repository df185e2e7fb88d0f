"""The shipped files, checked without starting them."""

import json
import re
import subprocess
import sys

import pytest
import yaml
from msgspec import structs

from deploy.dashboards import FOLDER, generate
from streamrisk.model.receivers import Receiver
from streamrisk.model.times import duration
from streamrisk.notify.labels import annotations
from streamrisk.notify.wording import TrialAlert
from tests.deploy.stack import DEPLOY, ROOT, SERVICES, SETTINGS
from tests.notify.doubles import WHEN, backtest_alert, data_alert, limit_alert
from tests.servers.processes import program


def load(path):
    return yaml.safe_load((DEPLOY / path).read_text("utf-8"))


RULES = [rule for group in load("prometheus/rules.yml")["groups"] for rule in group["rules"]]


def passes(*command):
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_committed_dashboards_are_the_generated_ones():
    committed = {path: path.read_text("utf-8") for path in FOLDER.iterdir()}
    assert committed == generate(), "run `python -m deploy.dashboards`"


@pytest.mark.parametrize("text", generate().values(), ids=[path.stem for path in generate()])
def test_panels_fill_the_grid_without_overlap_and_none_adds_up_var(text):
    panels = json.loads(text)["panels"]
    places = [panel["gridPos"] for panel in panels]
    cells = [
        (x, y) for at in places for x in range(at["x"], at["x"] + at["w"]) for y in range(at["y"], at["y"] + at["h"])
    ]
    assert sorted(cells) == [(x, y) for x in range(24) for y in range(len(cells) // 24)]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    assert not [query for query in queries if "sum" in query and re.search(r"streamrisk_(var|es)\b", query)]


@pytest.mark.monitoring
def test_promtool_accepts_the_settings_and_the_rules_pass_their_tests():
    passes(program("promtool"), "check", "config", "deploy/prometheus/prometheus.yml")
    passes(program("promtool"), "test", "rules", "deploy/prometheus/rules_test.yml")


def test_each_rule_is_seen_to_fire_in_a_test():
    cases = [case for test in load("prometheus/rules_test.yml")["tests"] for case in test["alert_rule_test"]]
    assert {case["alertname"] for case in cases if "exp_alerts" in case} == {rule["alert"] for rule in RULES}


def test_each_alert_has_a_runbook_entry():
    sent = [limit_alert("a"), limit_alert("a", "warning"), data_alert("a"), backtest_alert("a")]
    sent += [structs.replace(data_alert("a"), problem="limit-unjudged", book="a", rule="r")]
    sent += [backtest_alert("a", problem="zone"), TrialAlert(id="a", timestamp=WHEN, message="")]
    links = {annotations(alert, "USD")["runbook"] for alert in sent} | {
        rule["annotations"]["runbook"] for rule in RULES
    }
    headings = re.findall(r"^### (\w+)$", (ROOT / "docs" / "runbook.md").read_text("utf-8"), re.MULTILINE)
    assert links == {f"docs/runbook.md#{heading.lower()}" for heading in headings}


def test_an_alert_is_held_for_longer_than_any_route_waits():
    top = load("alertmanager/alertmanager.yml")["route"]
    waits = [(top | route)[key] for route in [{}, *top["routes"]] for key in ("group_wait", "group_interval")]
    assert duration(Receiver(**SETTINGS["receivers"][0]).hold) > max(map(duration, waits))


def test_the_compose_file_fits_its_schema():
    passes(sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", "docker-compose.yml")


@pytest.mark.parametrize("service", SERVICES.values(), ids=SERVICES)
def test_a_service_is_pinned_checked_and_published_only_on_loopback(service):
    assert "build" in service or re.search(r":v?\d+\.\d+\.\d+", service["image"])
    assert ("healthcheck" in service) == ("restart" in service)
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    assert all((ROOT / mount.split(":")[0]).exists() for mount in service["volumes"] if mount.startswith("."))


def test_the_addresses_in_the_settings_are_those_of_the_services():
    (discovery,) = load("prometheus/prometheus.yml")["scrape_configs"][0]["dns_sd_configs"]
    assert (discovery["names"], discovery["port"]) == (["worker"], SETTINGS["server"]["port"])
    assert f"//{SETTINGS['kafka']['brokers']}," in SERVICES["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    (provider,) = load("grafana/provisioning/dashboards/streamrisk.yml")["providers"]
    assert f"./{FOLDER.relative_to(ROOT)}:{provider['options']['path']}:ro" in SERVICES["grafana"]["volumes"]
    (source,) = load("grafana/provisioning/datasources/prometheus.yml")["datasources"]
    assert source["jsonData"]["timeInterval"] == load("prometheus/prometheus.yml")["global"]["scrape_interval"]


def test_what_the_image_copies_exists_and_is_let_into_the_build():
    copies = re.findall(r"^COPY (?!--)(.+) \S+$", (DEPLOY / "Dockerfile").read_text("utf-8"), re.MULTILINE)
    sources = {source for line in copies for source in line.split()}
    assert sources == set(re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text("utf-8"), re.MULTILINE))
    assert all((ROOT / source).exists() for source in sources)
