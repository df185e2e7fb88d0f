"""Signing in and approving, in Chromium."""

import pytest
from playwright.sync_api import expect

from streamrisk.model.users import ProxySettings, User
from tests.web.monitors import Running
from tests.web.named_users import USERS, client, firm_with_users, token, user

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("browser")]

HOSTILE = '<img src=x onerror="document.title=1">&amp;'
RAISE = {"rule": "gross", "book": "firm/a", "amount": 3e6, "duration": "2h"}


@pytest.fixture(scope="module")
def firm(tmp_path_factory):
    users = (*USERS, user(HOSTILE, ("manage-limits",)), User(name="sam", roles=("read",), proxy=True))
    proxy = ProxySettings(addresses=("127.0.0.1",))
    monitor = Running(firm_with_users(tmp_path_factory.mktemp("store"), users, require_approval=True, proxy=proxy))
    yield monitor
    monitor.stop()


def sign_in(page, given):
    page.get_by_label("Your token").fill(given)
    page.get_by_role("button", name="Sign in").click()


def settle(page, row, verb):
    row.get_by_role("button", name=verb).click()
    expect(page.get_by_label("Your name")).to_be_hidden()
    page.get_by_role("button", name=f"{verb} the change").click()
    expect(row).to_have_count(0)


def test_a_second_user_signs_in_and_approves_rejects_and_withdraws(page, firm):
    for name, amount in [(HOSTILE, 3e6), ("desk", 4e6), ("desk-head", 5e6)]:
        asked = client(firm, name).ask("POST", "limits/raise", RAISE | {"amount": amount, "comment": HOSTILE})
        assert asked.status == 202
    page.goto(f"{firm.address}/#book=firm/a/sub")
    sign_in(page, "wrong")
    expect(page.get_by_role("alert")).to_contain_text("no user's token")
    sign_in(page, token("desk-head"))
    expect(page.locator("#user")).to_contain_text("desk-head · firm/a")
    expect(page.locator("#book-name")).to_contain_text("firm/a/sub")
    expect(page.locator("#contributors")).to_contain_text("AAA")
    assert "abacus" not in page.content()

    first, second, own = (page.locator("#approvals tr", has_text=f"to {n},000,000") for n in (3, 4, 5))
    expect(first.locator("td").nth(2)).to_contain_text(HOSTILE)
    expect(first.locator("td").nth(3)).to_have_text(HOSTILE)
    expect(own.get_by_role("button")).to_have_text(["Withdraw"])
    settle(page, first, "Approve")
    settle(page, second, "Reject")
    settle(page, own, "Withdraw")
    expect(page.locator("#approvals-panel")).to_be_hidden()
    ana = client(firm, "ana")
    assert ana.get("limits?rule=gross&book=firm/a")[0]["limit"] == 3e6
    assert [each["action"] for each in ana.get("audit?user=desk-head")][1:] == ["approve", "reject", "withdraw"]

    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_label("Your token")).to_be_visible()


def test_behind_the_proxy_a_reader_needs_no_token_and_gets_no_buttons(page, firm):
    client(firm, "ana").ask("POST", "limits/remove", {"rule": "parent-net"})
    page.set_extra_http_headers({"X-Forwarded-User": "sam"})
    page.goto(firm.address)
    expect(page.locator("#user")).to_have_text("sam")
    expect(page.locator("#approvals")).to_contain_text("remove the net limit of 140,000")
    expect(page.locator("h1")).to_contain_text("in breach")
    expect(
        page.get_by_role("button", name="Approve").or_(page.get_by_role("button", name="Acknowledge"))
    ).to_have_count(0)
