import asyncio
import gzip

import pytest
from aiohttp.test_utils import make_mocked_request

from streamrisk.model.connections import ServerSettings
from streamrisk.web.http.access import AccessControl
from streamrisk.web.http.bodies import MAX_JSON_BODY
from streamrisk.web.http.replies import RefusedError
from tests.web.monitors import tick

UNHELD = tick(1, symbol="ZZZ")


def verdict(server, method, path="/api/v1/ticks", **headers):
    """The status that the guard alone gives, so that no test listens beyond loopback."""

    async def admitted(_):
        return 200

    try:
        return asyncio.run(AccessControl(server).admit(make_mocked_request(method, path, headers), admitted))
    except RefusedError as error:
        return error.status


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "risk.example"])
def test_beyond_loopback_writes_need_a_token_and_reads_do_not(monkeypatch, host):
    server = ServerSettings(host=host, token_env="A_TOKEN")
    assert [verdict(server, "GET"), verdict(server, "POST", Authorization="Bearer ")] == [200, 403]
    monkeypatch.setenv("A_TOKEN", "secret")
    offers = ["", "Bearer", "Bearer secre", "Bearer sécret", "Basic secret", "Bearer secret"]
    assert [verdict(server, "POST", Authorization=offer) for offer in offers] == [401] * 5 + [200]
    assert verdict(server, "POST", "/api/v1/whatif") == 200


def test_a_token_that_is_set_guards_every_write_on_loopback_too(start, monkeypatch):
    monkeypatch.setenv("STREAMRISK_TOKEN", "secret")
    monitor = start()
    writes = [route.removeprefix("POST ") for route in monitor.get("/api/v1") if route.startswith("POST")]
    assert [path for path in writes if monitor.ask("POST", path, {}).status != 401] == ["/api/v1/whatif"]
    assert "secret" not in monitor.refusal("POST", "ticks", UNHELD, status=401)
    assert monitor.post("ticks", UNHELD, {"Authorization": "Bearer secret"})["accepted"] == 1


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "http://["},
        {"Referer": "http://other.example/page"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
    ],
)
def test_another_sites_page_cannot_post(untouched, headers):
    assert "Another site" in untouched.refusal("POST", "ticks", UNHELD, headers, status=403)


def test_the_monitors_own_page_can_post(untouched):
    own = {"Origin": untouched.address, "Sec-Fetch-Site": "same-origin"}
    assert untouched.post("ticks", UNHELD, own)["accepted"] == 1


def test_a_rebound_name_can_neither_read_nor_write(untouched):
    rebound = {"Host": "other.example", "Origin": "http://other.example", "Sec-Fetch-Site": "same-origin"}
    assert "allowed_hosts" in untouched.refusal("GET", "risk", None, rebound, status=403)
    assert "allowed_hosts" in untouched.refusal("POST", "ticks", UNHELD, rebound, status=403)
    assert untouched.ask("GET", "/healthz", None, rebound).status == 200


def test_addresses_local_names_and_allowed_names_are_served():
    server = ServerSettings(allowed_hosts=("*.corp.example", "risk.example"), token_env="UNSET")
    hosts = ["localhost:9610", "[::1]:9610", "192.0.2.1", "worker:9610", "A.corp.example", "localhost.other.example"]
    assert [verdict(server, "GET", Host=host) for host in hosts] == [200] * 5 + [403]
    origins = ["https://risk.example", "https://wiki.corp.example"]
    assert [verdict(server, "POST", Host="worker:9610", Origin=origin) for origin in origins] == [200, 403]


def test_a_body_past_the_limit_is_refused_however_it_is_sent(start):
    monitor = start(server=ServerSettings(port=0, max_body=2_000))
    assert "over 2,000 bytes" in monitor.refusal("POST", "ticks", b" " * 2_001, status=413)
    monitor.refusal("POST", "ticks", iter([b" " * 1_500] * 2), status=413)
    monitor.refusal("POST", "ticks", gzip.compress(b" " * 100_000), {"Content-Encoding": "gzip"}, status=413)
    monitor.refusal("POST", "trades", None, {"Content-Length": str(MAX_JSON_BODY + 1)}, status=413)


@pytest.mark.parametrize(("encoding", "status"), [("gzip", 400), ("deflate", 400), ("br", 415)])
def test_a_body_that_is_not_what_it_claims_is_refused(untouched, encoding, status):
    assert encoding in untouched.refusal("POST", "ticks", b"{}", {"Content-Encoding": encoding}, status)


@pytest.mark.parametrize("depth", [100, 200_000])
@pytest.mark.parametrize("route", ["trades", "whatif", "ticks"])
def test_deep_nesting_is_refused(untouched, route, depth):
    answer = untouched.ask("POST", route, b'{"a":' * depth + b"1" + b"}" * depth)
    assert answer.status == 400
    assert b"nested" in answer.body


@pytest.mark.parametrize("path", ["/", "/api/v1/risk", "/nothing"])
def test_every_reply_carries_the_policy_and_shares_nothing_with_other_sites(untouched, path):
    headers = untouched.ask("GET", path, None, {"Origin": "http://other.example"}).headers
    assert "default-src 'none'" in headers["Content-Security-Policy"]
    assert "unsafe" not in headers["Content-Security-Policy"]
    assert "Access-Control-Allow-Origin" not in headers
