"""Tokens, the proxy, sessions, TLS, and the name in the audit log."""

import json
import ssl
from urllib.request import Request, urlopen

import pytest
from msgspec.structs import replace

from streamrisk.cli.main import main
from streamrisk.model.connections import KafkaSettings, ServerSettings
from streamrisk.model.errors import InputError
from streamrisk.model.settings import Settings
from streamrisk.model.users import ProxySettings, User
from streamrisk.web.http import authentication
from streamrisk.web.http.access import AccessControl
from streamrisk.web.http.listening import access_warnings, server_tls
from tests.servers.certificates import Certificates
from tests.web.monitors import RULE, tick
from tests.web.named_users import OTHER, USERS, client, next_event, pushes, token, user

pytestmark = pytest.mark.xdist_group("users-authentication")

SECRET = "a-secret-of-the-proxy"
WITH_SAM = (*USERS, User(name="Sam@fund.example", roles=("read",), proxy=True))
AS_SAM = {"X-Forwarded-User": "sam@fund.example"}


def sign_in(monitor, name):
    answer = monitor.ask("POST", "/", f"token={token(name)}")
    assert answer.status == 303
    return {"Cookie": answer.headers["Set-Cookie"].partition(";")[0]}


def test_only_the_whole_token_is_accepted_and_never_its_hash(firm):
    own = token("read")
    offers = ["", "Bearer", f"Bearer {own[:-1]}", f"Basic {own}", f"Bearer {USERS[0].token_hash[0]}", "Bearer é"]
    assert {firm.ask("GET", "me", None, {"Authorization": offer}).status for offer in offers} == {401}
    assert client(firm, "desk").get("me")["books"] == ["firm/a"]


def test_a_token_can_come_from_a_variable_and_the_shared_one_opens_nothing(start_firm, monkeypatch, caplog):
    monkeypatch.setenv("FEED_TOKEN", token("from-a-variable"))
    monkeypatch.setenv("STREAMRISK_TOKEN", token("shared"))
    monitor = start_firm(users=(User(name="prices", roles=("feed",), token_env="FEED_TOKEN"),))
    assert client(monitor, "from-a-variable").post("ticks", tick(100))["accepted"] == 1
    assert client(monitor, "shared").ask("POST", "ticks", tick(100)).status == 401
    assert "STREAMRISK_TOKEN is no user's token" in caplog.text


@pytest.mark.parametrize(("value", "cause"), [("", "not set"), ("short", "too short"), (token("read"), None)])
def test_a_variable_without_a_token_of_its_own_stops_the_start(monkeypatch, value, cause):
    monkeypatch.setenv("A_TOKEN", value)
    with pytest.raises(InputError, match=cause or "share a token"):
        AccessControl(ServerSettings(), (*USERS, User(name="new", roles=("read",), token_env="A_TOKEN")))


def test_a_name_is_believed_from_the_proxy_that_knows_the_secret(start_firm, monkeypatch):
    monkeypatch.setenv("PROXY_SECRET", SECRET)
    monitor = start_firm(users=WITH_SAM, proxy=ProxySettings(addresses=("127.0.0.0/24",), secret_env="PROXY_SECRET"))
    proxied = AS_SAM | {"X-Proxy-Secret": SECRET, "Authorization": "Bearer the-proxys-own"}
    assert monitor.ask("GET", "me", None, proxied).json["name"] == "Sam@fund.example"
    assert monitor.ask("GET", "me", None, AS_SAM).status == 401
    for name in ("stranger", "ana"):  # ana has only a token
        assert "proxy = true" in monitor.refusal("GET", "me", None, proxied | {"X-Forwarded-User": name}, 403)
    assert "twice" in monitor.refusal("GET", "me", None, proxied | {"x-forwarded-user": "ana"}, 403)
    assert "Another site" in monitor.refusal("POST", "whatif", {}, proxied | {"Sec-Fetch-Site": "cross-site"}, 403)


def test_a_name_from_any_other_address_is_ignored(start_firm):
    monitor = start_firm(users=WITH_SAM, proxy=ProxySettings(addresses=("127.0.0.2",)))
    assert monitor.ask("GET", "me", None, AS_SAM | {"X-Forwarded-For": "127.0.0.2"}).status == 401


def test_a_sessions_cookie_is_hidden_from_scripts_and_useless_to_other_sites(firm):
    cookie = firm.ask("POST", "/", f"token={token('ana')}").headers["Set-Cookie"]
    assert ("HttpOnly" in cookie, "SameSite=Lax" in cookie, token("ana") in cookie) == (True, True, False)
    session, other_site = sign_in(firm, "ana"), {"Origin": "http://other.example"}
    assert firm.ask("POST", "whatif", {}, session).status == 200
    assert firm.ask("POST", "whatif", {}, session | other_site).status == 403
    assert firm.ask("GET", "risk", None, session | {"Host": "other.example"}).status == 403
    assert firm.ask("POST", "/", f"token={token('ana')}", other_site).status == 403


@pytest.mark.parametrize(("body", "status"), [("token=wrong", 401), (b"\xff", 401), (f"token={token('feed')}", 403)])
def test_a_failed_sign_in_gets_the_form_again(firm, body, status):
    answer = firm.ask("POST", "/", body)
    assert (answer.status, answer.headers["Set-Cookie"], b"<form" in answer.body) == (status, None, True)


def test_signing_out_ends_the_session_and_its_open_stream(firm):
    session, other = sign_in(firm, "read"), sign_in(firm, "read")
    with pushes(firm, session) as stream:
        assert next_event(stream, "pulse")["user"]["name"] == "read"
        firm.post("/page/sign-out", {}, session)
        stream.read()  # returns only when the stream has ended
    assert [firm.ask("GET", "me", None, each).status for each in (session, other)] == [401, 200]


def test_a_session_expires(firm, monkeypatch):
    monkeypatch.setattr(authentication, "SESSION_SECONDS", 0)
    assert firm.ask("GET", "me", None, sign_in(firm, "read")).status == 401


def test_the_audit_log_has_the_authenticated_name_for_every_kind_of_write(firm):
    ana, bob = client(firm, "ana"), client(firm, "bob")
    [breach] = ana.get("limits?rule=abacus-net")
    bob.post("trades", {"id": "T", "book": OTHER, "symbol": "BBB", "quantity": 1})
    facts = [
        {"type": "cancel", "trade": "T"},
        {"type": "positions", "book": "firm/a/sub", "positions": {"AAA": 5}},
        {"type": "instrument", "instrument": {"symbol": "CCC"}},
        {"type": "closes", "symbol": "BBB", "closes": {"2024-06-27": 99}, "restate": True},
        {"type": "split", "symbol": "BBB", "ratio": 2},
    ]
    decisions = [
        {"type": "acknowledge", "alert": breach["alert"]},
        {"type": "comment", "book": "firm", "date": "2024-06-28"},
        {"type": "raise-limit", "rule": RULE, "book": "firm/a", "amount": 1e6, "duration": "1h"},
        {"type": "set-limit", "book": "firm", "amount": 1e9},
        {"type": "remove-limit", "rule": "gross"},
    ]
    cursor = ana.ask("GET", "audit").headers["X-Last-Cursor"]
    ana.post("events", [*(each | {"user": "bob"} for each in decisions), *facts], {"Idempotency-Key": "all"})
    ana.post("load", {"files": {"id": "limits", "limits": [], "by_hand": True}})
    entries = {(row["action"], row["user"]) for row in ana.get(f"audit?cursor={cursor}") if row["action"] != "state"}
    actions = [*(each["type"] for each in facts + decisions), "restatement", "settings"]
    assert entries == {(action, "ana") for action in actions}
    forged = facts[0] | {"id": "forged", "sender": {"name": "bob"}}
    assert "sender" in ana.refusal("POST", "events", forged)
    assert "sender" in ana.refusal("POST", "load", {"instructions": [forged]})


def test_load_and_a_scrape_work_over_tls_with_a_token(start_firm, tmp_path, monkeypatch, capsys):
    certificates = Certificates(tmp_path)
    monitor = start_firm(users=(user("office", ("read", "trade")),), cert_file=str(certificates.server))
    assert monitor.address.startswith("https://")
    scrape = Request(f"{monitor.address}/metrics", headers={"Authorization": f"Bearer {token('office')}"})
    with urlopen(scrape, context=ssl.create_default_context(cafile=certificates.authority)) as answer:
        assert b"streamrisk_var{" in answer.read()

    config, trades = tmp_path / "streamrisk.toml", tmp_path / "trades.jsonl"
    trades.write_text(json.dumps({"type": "trade", "id": "T", "book": "firm/a", "symbol": "AAA", "quantity": 7}))
    monkeypatch.setenv("STREAMRISK_TOKEN", token("office"))

    def load(file, settings):
        config.write_text(f'[server]\nport = {monitor.port}\ncert_file = "server.pem"\n{settings}')
        with pytest.raises(SystemExit):
            main(["load", str(file), "-c", str(config), "--json"])
        return capsys.readouterr()

    assert "ca_file" in load(trades, "").err
    assert json.loads(load(trades, 'ca_file = "authority.pem"').out)["positions"][0]["after"] == 907
    assert 'needs the role "manage-limits"' in load(config, 'ca_file = "authority.pem"').err


def test_a_certificate_that_cannot_be_loaded_is_named(tmp_path):
    with pytest.raises(InputError, match=r'cert_file ".*authority\.pem" cannot be loaded'):
        server_tls(ServerSettings(cert_file=str(Certificates(tmp_path).authority)))


def test_what_the_settings_leave_open_brings_a_warning(monkeypatch):
    def warnings(**changes):
        settings = replace(Settings(users=USERS), **changes)
        return " ".join(access_warnings(settings, AccessControl(settings.server, settings.users)))

    monkeypatch.delenv("STREAMRISK_TOKEN", raising=False)
    assert warnings() == ""
    assert "in the clear" in warnings(server=ServerSettings(host="0.0.0.0"))
    assert "secret_env" in warnings(users=WITH_SAM, server=ServerSettings(proxy=ProxySettings(addresses=("::1",))))
    assert "streamrisk-ticks-events" in warnings(server=ServerSettings(require_approval=True), kafka=KafkaSettings())
