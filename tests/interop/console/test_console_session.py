"""Signing in and out, and what a reload keeps."""

import subprocess
from datetime import UTC, datetime, timedelta
from urllib.parse import parse_qs, urlsplit

from harness import OPERATOR_TOKEN
from playwright.sync_api import expect
from tab import Console, change, message


def test_signing_in_says_what_is_wrong_with_the_key(visitor, gateway, tenant):
    for token in ["sk_live_unknown", gateway.key(tenant, role="ingest")["secret"]]:
        refusal = message(gateway.call("admin", "GET", "/v1/keys/self", token))
        visitor.sign_in(token)
        expect(visitor.main.get_by_role("alert")).to_have_text(refusal)

    visitor.sign_in(tenant["admin_key"]["hint"])
    expect(visitor.main.get_by_role("alert")).to_contain_text("not a complete key")


def test_the_session_follows_its_keys_rotation_and_ends_with_it(console, gateway, tenant):
    gateway.key(tenant, role="admin")
    console.follow("Initial admin key")
    console.press("Rotate")
    console.answer({"The old key stops working": ["At once"]}, "Rotate key")
    console.take_secret()
    expect(console.main).to_contain_text("Rotated from")
    console.page.reload()

    console.press("Revoke")
    console.answer({}, "Revoke key")

    expect(console.main.get_by_role("alert")).to_contain_text("You have been signed out")


def test_a_change_waits_for_the_second_factor(visitor, tenant):
    visitor.sign_in(OPERATOR_TOKEN)
    visitor.follow("Tenants")
    visitor.press("Second factor Acme")
    visitor.answer({}, "Turn on")
    [seed] = parse_qs(urlsplit(visitor.take_secret()).query)["secret"]
    visitor.page.get_by_role("button", name="Sign out").click()
    visitor.sign_in(tenant["admin_key"]["secret"])

    def code(*options):
        return subprocess.check_output(["oathtool", "--totp", "-b", *options, seed], text=True)[:6]

    visitor.press("Create key")
    visitor.answer({"Name": "Guarded"}, "Create key")
    visitor.answer({"One-time code": code("--now", "2001-01-01")}, "Verify")
    expect(visitor.dialog.get_by_role("alert")).to_be_visible()
    visitor.answer({}, "Cancel")
    expect(visitor.dialog.get_by_role("alert")).to_contain_text("Nothing was changed")
    visitor.answer({}, "Create key")
    visitor.answer({"One-time code": code()}, "Verify")

    assert visitor.take_secret().startswith("sk_live_")
    visitor.expect_rows("Guarded", "Initial admin key")


def test_a_reload_keeps_the_sign_in_the_page_and_its_filters(console, gateway, tenant):
    key = gateway.key(tenant, name="Sandbox one", role="ingest", mode="test")
    gateway.key(tenant, name="Sandbox two", role="ingest")
    gateway.key(tenant, name="Other", role="ingest", mode="test")
    console.main.get_by_label("Mode").select_option("test")
    console.main.get_by_role("searchbox").fill("sand")
    console.expect_rows("Sandbox one")

    console.page.reload()
    console.expect_rows("Sandbox one")
    console.follow(key["name"])
    console.page.reload()
    expect(console.title).to_have_text(key["name"])
    console.page.go_back()
    console.expect_rows("Sandbox one")


def test_a_reload_and_the_back_button_keep_the_operators_tenant(operator, gateway):
    for name in ["Acme", "Globex"]:
        gateway.key(gateway.tenant(name=name, id=f"eu:{name}"), name=f"Of {name}", role="ingest")
    for name in ["Acme", "Globex"]:
        operator.follow("Tenants")
        operator.follow(name)
        expect(operator.title).to_have_text("Overview")
        operator.follow("Keys")
        operator.expect_rows(f"Of {name}", "Initial admin key")

    operator.page.reload()
    operator.expect_rows("Of Globex", "Initial admin key")
    operator.press("Create key")
    operator.page.evaluate("history.go(-3)")

    operator.expect_rows("Of Acme", "Initial admin key")
    expect(operator.page.get_by_role("dialog")).to_have_count(0)


def test_an_address_that_names_no_tenant_leads_to_the_list(operator, gateway):
    operator.page.goto(f"{gateway.url('admin')}/console#/keys?tenant=t_gone")

    expect(operator.page.get_by_text("There is no such tenant")).to_be_visible()
    expect(operator.title).to_have_text("Tenants")


def test_the_token_stays_in_its_tab_until_signing_out(console, tenant):
    secret = tenant["admin_key"]["secret"]
    assert console.page.context.storage_state(indexed_db=True) == {"cookies": [], "origins": []}
    another = Console(console.page.context.new_page(), console.gateway)
    expect(another.token).to_be_visible()
    assert console.remembers(secret)

    console.page.get_by_role("button", name="Sign out").click()

    assert not console.remembers(secret)
    console.page.reload()
    expect(console.token).to_have_value("")


def test_a_tab_that_left_the_console_a_while_ago_is_signed_out(console, gateway, tenant):
    def come_back_after(minutes):
        console.page.goto(f"{gateway.url('admin')}/console/icon.svg")
        console.page.clock.set_fixed_time(datetime.now(UTC) + timedelta(minutes=minutes))
        console.page.go_back()

    come_back_after(1)
    console.expect_rows("Initial admin key")
    come_back_after(10)
    expect(console.token).to_be_visible()
    assert not console.remembers(tenant["admin_key"]["secret"])


def test_an_outage_during_a_reload_signs_nobody_out(console):
    console.page.route("**/v1/keys/self", lambda route: route.abort(), times=1)
    console.page.reload()
    expect(console.main.get_by_role("alert")).to_contain_text("cannot be reached")

    console.press("Try again")

    console.expect_rows("Initial admin key")


def test_a_reload_with_a_suspended_key_signs_out_and_says_why(console, gateway, tenant):
    secret = tenant["admin_key"]["secret"]
    change(gateway, tenant, "POST", f"/operator/tenants/{tenant['id']}/suspend")

    console.page.reload()

    refusal = message(gateway.call("admin", "GET", "/v1/keys/self", secret))
    expect(console.main.get_by_role("alert")).to_contain_text(refusal)
    assert not console.remembers(secret)
