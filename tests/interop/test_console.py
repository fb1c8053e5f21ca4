"""The console, as compiled into the binary, in headless Chromium."""

import base64
import os
import re
import shutil
import subprocess
import time
from urllib.parse import parse_qs, urlsplit

import pytest
from harness import OPERATOR_TOKEN, PATIENCE, eventually
from playwright.sync_api import expect, sync_playwright

MARKUP = "<img src=x onerror=alert(1)>"
expect.set_options(timeout=PATIENCE * 1000)


class Console:
    """One tab. `faults` gathers exceptions, alerts, policy violations and outside requests."""

    def __init__(self, page, gateway):
        self.page, self.gateway, self.faults = page, gateway, []
        origin = gateway.url("admin")
        page.set_default_timeout(PATIENCE * 1000)
        page.on("pageerror", self.faults.append)
        page.on("dialog", lambda alert: (self.faults.append(alert.message), alert.dismiss()))
        page.on("console", lambda line: "Policy" in line.text and self.faults.append(line.text))
        page.on("request", lambda sent: origin in sent.url or self.faults.append(sent.url))
        self.response = page.goto(f"{origin}/console")
        self.main = page.get_by_role("main")
        self.dialog = page.get_by_role("dialog").last
        self.token = page.get_by_label("Admin key or operator token")

    def sign_in(self, token):
        self.token.fill(token)
        self.token.press("Enter")

    def follow(self, link):
        self.page.get_by_role("link", name=link, exact=True).first.click()

    def press(self, label):
        self.main.get_by_role("button", name=label, exact=True).click()

    def answer(self, fields, action):
        """Fills in the topmost dialog. A list picks an option, and a bool sets a checkbox."""
        for label, value in fields.items():
            control = self.dialog.get_by_label(label, exact=True)
            if isinstance(value, bool):
                control.set_checked(value)
            elif isinstance(value, list):
                control.select_option(label=value)
            else:
                control.fill(value)
        self.dialog.get_by_role("button", name=action, exact=True).click()

    def take_secret(self):
        self.page.get_by_role("button", name="Copy").click()
        expect(self.dialog).to_contain_text("Copied")
        secret = self.page.evaluate("navigator.clipboard.readText()")
        expect(self.dialog.get_by_role("code")).to_have_text(secret)
        self.answer({}, "Done")
        expect(self.page.locator("body")).not_to_contain_text(secret)
        return secret

    def expect_rows(self, *names):
        expect(self.main.locator("tbody td:first-child").locator("a, strong")).to_have_text(names)

    def ingest(self, secret):
        """What the proxy makes of a key: "ok", or the error's code."""
        reply = self.gateway.call("proxy", "POST", "/v1/events", secret, json={})
        return "ok" if reply.ok else reply.json()["error"]["code"]


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    assert chromium, "chromium is not on PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def gateway(start_gateway):
    sealing_key = base64.b64encode(os.urandom(32)).decode()
    return start_gateway(KEYGATE_SEALING_KEY=sealing_key, KEYGATE_USAGE_FLUSH_INTERVAL="1s")


@pytest.fixture
def tenant(gateway):
    return gateway.tenant()


@pytest.fixture
def visitor(browser, gateway):
    permissions = ["clipboard-read", "clipboard-write"]
    with browser.new_context(permissions=permissions, timezone_id="Asia/Tokyo") as context:
        tab = Console(context.new_page(), gateway)
        yield tab
        assert tab.faults == []


@pytest.fixture
def console(visitor, tenant):
    visitor.sign_in(tenant["admin_key"]["secret"])
    visitor.expect_rows("Initial admin key")
    return visitor


def read(gateway, tenant, target):
    return gateway.call("admin", "GET", target, tenant["admin_key"]["secret"]).json()


def message(refusal):
    return refusal.json()["error"]["message"].replace("`", "")


def open_key(console, key):
    console.page.goto(f"{console.gateway.url('admin')}/console#/keys/{key['id']}")
    expect(console.main.get_by_role("heading", level=1)).to_have_text(key["name"])


def import_keys(gateway, tenant, rows):
    keys = [{"role": "ingest", "secret": f"old-{os.urandom(16).hex()}"} | row for row in rows]
    headers = {"X-Keygate-Tenant-Id": tenant["id"]}
    body = {"keys": keys}
    reply = gateway.call("admin", "POST", "/v1/keys/import", OPERATOR_TOKEN, headers, json=body)
    assert {row["status"] for row in reply.json()["data"]} == {"created"}
    return [key["secret"] for key in keys]


def test_a_key_is_created_used_charted_rotated_and_revoked(console, gateway, tenant):
    console.press("Create key")
    console.answer({"Name": "Sensors", "Access": ["Ingest: write events"]}, "Create key")
    first = console.take_secret()

    assert [console.ingest(first) for _ in range(3)] == ["ok"] * 3
    assert gateway.call("proxy", "GET", "/v1/plans", first).status_code == 403
    usage = f"/v1/keys/{read(gateway, tenant, '/v1/keys')['data'][0]['id']}/usage"
    eventually("usage", lambda: read(gateway, tenant, usage)["totals"]["requests"] == 4)
    console.follow("Sensors")
    for period, bars in {"Last 30 days": 30, "Last 24 hours": 24, "Last 12 months": 12}.items():
        console.main.get_by_label("Period", exact=True).select_option(label=period)
        expect(console.main.locator(".bar")).to_have_count(bars)
        expect(console.main.locator(".stats dd")).to_contain_text(["4", "1", "25%"])
        expect(console.main.locator(".bar .served").last).to_be_visible()

    console.press("Rotate")
    console.answer({"The old key stops working": ["At once"]}, "Rotate key")
    second = console.take_secret()
    assert (console.ingest(first), console.ingest(second)) == ("key_revoked", "ok")

    expect(console.main).to_contain_text("Rotated from")
    console.press("Revoke")
    console.answer({}, "Cancel")
    assert console.ingest(second) == "ok"
    console.press("Revoke")
    console.answer({}, "Revoke key")
    expect(console.main.locator(".page-header")).to_contain_text("Revoked")
    assert console.ingest(second) == "key_revoked"

    console.follow("Audit log")
    for change in ["Key revoked", "Key rotated", "Key created"]:
        expect(console.main.get_by_role("row", name=f"{change} Sensors").first).to_be_visible()


def test_a_name_that_looks_like_markup_stays_text(console):
    def expect_text_in(part):
        expect(part).to_contain_text(MARKUP)
        expect(part.locator("img")).to_have_count(0)

    console.press("Create key")
    console.answer({"Name": MARKUP}, "Create key")
    console.take_secret()
    expect_text_in(console.main)
    console.follow(MARKUP)
    console.press("Revoke")
    expect_text_in(console.main)
    expect_text_in(console.dialog)
    console.answer({}, "Cancel")
    console.follow("Audit log")
    expect(console.main.get_by_role("heading", level=1)).to_have_text("Audit log")
    expect_text_in(console.main)


def test_the_policy_allows_nothing_inline_or_from_elsewhere(visitor):
    policy = visitor.response.headers["content-security-policy"]
    sources = {name: rest for name, *rest in map(str.split, filter(None, policy.split(";")))}

    assert sources["default-src"] == sources["frame-ancestors"] == ["'none'"]
    assert sources["script-src"] == sources["style-src"] == sources["connect-src"] == ["'self'"]


def test_the_token_is_held_in_memory_only(console):
    assert console.page.context.storage_state(indexed_db=True) == {"cookies": [], "origins": []}
    assert console.page.evaluate("sessionStorage.length") == 0
    assert "sk_live" not in console.page.url

    console.page.reload()

    expect(console.token).to_have_value("")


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

    console.press("Revoke")
    console.answer({}, "Revoke key")

    expect(console.main.get_by_role("alert")).to_contain_text("You have been signed out")


def test_a_pinned_test_admin_makes_keys_within_its_reach(visitor, gateway, tenant):
    reach = {"mode": "test", "workspace_id": "w_1"}
    visitor.sign_in(gateway.key(tenant, name="Sandbox", role="admin", **reach)["secret"])

    visitor.press("Create key")
    visitor.answer({"Name": "Narrow", "Type": ["Restricted"], "events:read": True}, "Create key")

    assert visitor.take_secret().startswith("rk_test_")
    visitor.expect_rows("Narrow", "Sandbox")
    assert read(gateway, tenant, "/v1/keys")["data"][0]["workspace_id"] == "w_1"
    visitor.follow("Roles")
    expect(visitor.main).to_contain_text("No custom roles")
    expect(visitor.main.get_by_role("button")).to_have_count(0)


def test_a_refusal_is_shown_in_the_dialog_that_asked(console, gateway, tenant):
    console.follow("Initial admin key")
    console.press("Revoke")
    console.answer({}, "Revoke key")

    admin = tenant["admin_key"]
    refusal = gateway.call("admin", "DELETE", f"/v1/keys/{admin['id']}", admin["secret"])
    expect(console.dialog.get_by_role("alert")).to_have_text(message(refusal))


def test_keys_are_filtered_paged_and_searched_beyond_the_first_page(console, gateway, tenant):
    import_keys(gateway, tenant, [{"name": f"Sensor {number}"} for number in range(60)])
    gateway.key(tenant, name="Sandbox", mode="test", scopes=["search:read"])
    gone = gateway.key(tenant, name="Retired", role="ingest")
    gateway.call("admin", "DELETE", f"/v1/keys/{gone['id']}", tenant["admin_key"]["secret"])

    console.main.get_by_label("Status").select_option("revoked")
    console.expect_rows("Retired")
    console.main.get_by_label("Status").select_option("")
    console.press("Load more")
    expect(console.main.locator("tbody tr")).to_have_count(63)
    console.main.get_by_label("Mode").select_option("test")
    console.expect_rows("Sandbox")
    expect(console.main.locator("tbody tr")).to_contain_text(re.compile("search:read.*Never"))
    console.main.get_by_label("Mode").select_option("")
    console.main.get_by_role("searchbox").fill("INITIAL")
    console.expect_rows("Initial admin key")


def test_editing_changes_what_was_touched_and_nothing_else(console, gateway, tenant):
    untouched = {"metadata": {"team": "a=b"}, "resources": {"operators:write": ["op_1", "op_2"]}}
    key = gateway.key(tenant, scopes=["operators:write"], ip_allowlist=["10.0.0.0/8"], **untouched)
    open_key(console, key)

    console.press("Edit")
    console.dialog.get_by_text("More options").click()
    changes = {
        "Name": "Renamed",
        "events:write": True,
        "Expires": "2099-01-01T09:00",
        "Request limit": "5",
        "Allowed addresses": "",
    }
    console.answer(changes, "Save changes")

    expect(console.main.get_by_role("heading", level=1)).to_have_text("Renamed")
    assert (
        read(gateway, tenant, f"/v1/keys/{key['id']}").items()
        >= (
            untouched
            | {
                "scopes": ["events:write", "operators:write"],
                "expires_at": "2099-01-01T00:00:00Z",
                "rate_limit": {"max": 5, "window": "1 minute"},
                "ip_allowlist": None,
            }
        ).items()
    )


def test_a_retrievable_key_is_revealed_and_once_revoked_can_be_deleted(console, gateway, tenant):
    key = gateway.key(tenant, role="ingest", retrievable=True)
    open_key(console, key)

    console.press("Reveal")
    console.answer({}, "Reveal secret")
    assert console.take_secret() == key["secret"]

    for action in ["Revoke", "Delete"]:
        console.press(action)
        console.answer({}, f"{action} key")
    console.expect_rows("Initial admin key")


def test_a_dormant_key_is_found_and_revoked(console, gateway, tenant):
    born = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() - 45 * 86400))
    row = {"name": "Forgotten", "created_at": born, "last_used_at": born}
    [secret] = import_keys(gateway, tenant, [row])

    console.follow("Dormant")
    expect(console.main).to_contain_text("No dormant keys")
    console.main.get_by_label("Unused for").select_option("30")
    console.press("Revoke Forgotten")
    console.answer({}, "Revoke key")

    console.expect_rows()
    assert console.ingest(secret) == "key_revoked"


def test_a_role_is_created_assigned_edited_and_deleted(console, gateway, tenant):
    key = gateway.key(tenant, role="read_only")

    def assign(role):
        open_key(console, key)
        console.press("Assign role")
        console.answer({"Custom role": [role]}, "Save")
        console.follow("Roles")

    console.follow("Roles")
    console.press("Create role")
    console.answer({"Name": "Writers", "events:write": True}, "Create role")
    console.expect_rows("Writers")
    assign("Writers")
    assert console.ingest(key["secret"]) == "ok"

    console.press("Edit Writers")
    console.answer({"events:write": False, "search:read": True}, "Save changes")
    expect(console.main.locator("tbody")).to_contain_text("search:read")
    assert console.ingest(key["secret"]) == "insufficient_scope"

    assign("None: the key's own scopes")
    console.press("Delete Writers")
    console.answer({}, "Delete role")
    expect(console.main).to_contain_text("No custom roles")


def test_the_operator_creates_picks_edits_and_deletes_tenants(visitor, gateway, tenant):
    gateway.key(tenant, name="Belongs to Acme", role="ingest")
    visitor.sign_in(OPERATOR_TOKEN)
    visitor.follow("Roles")
    visitor.press("Create role")
    visitor.answer({"Name": "Everyone", "search:read": True}, "Create role")
    visitor.expect_rows("Everyone")
    assert [role["global"] for role in read(gateway, tenant, "/v1/roles")["data"]] == [True]

    visitor.follow("Tenants")
    visitor.press("Create tenant")
    visitor.answer({"Name": "Globex", "Tenant id": "eu:globex"}, "Create tenant")
    secret = visitor.take_secret()
    visitor.expect_rows("Initial admin key")
    visitor.follow("Tenants")
    visitor.follow("Acme")
    visitor.expect_rows("Belongs to Acme", "Initial admin key")

    visitor.follow("Tenants")
    visitor.press("Edit Globex")
    visitor.dialog.get_by_role("button", name="Add to Rate limits").click()
    limit = {"Rate limits: Route class": "ingest", "Rate limits: Requests": "7"}
    visitor.answer(limit, "Save changes")
    visitor.press("Delete Globex")
    reply = gateway.call("proxy", "POST", "/v1/events", secret, json={})
    assert reply.headers["X-RateLimit-Limit"] == "7"
    visitor.answer({"Type eu:globex to confirm": "eu:globex"}, "Delete tenant")
    expect(visitor.page.get_by_text("Tenant deleted")).to_be_visible()
    assert visitor.ingest(secret) == "key_revoked"


def test_a_change_waits_for_the_second_factor(visitor, tenant):
    visitor.sign_in(OPERATOR_TOKEN)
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


def test_a_key_is_created_with_the_keyboard_alone(console):
    keyboard = console.page.keyboard
    expect(console.main.get_by_role("heading", level=1)).to_be_focused()
    keyboard.press("Tab")
    keyboard.press("Enter")
    keyboard.type("No mouse\n")
    expect(console.page.get_by_role("button", name="Copy")).to_be_focused()

    # A stray Escape must not cost the only sight of the secret.
    for key in ["Escape", "Escape", "Tab"]:
        keyboard.press(key)
    expect(console.page.get_by_role("button", name="Done")).to_be_focused()
    keyboard.press("Enter")

    console.expect_rows("No mouse", "Initial admin key")
    expect(console.page.get_by_role("dialog")).to_have_count(0)


def test_no_page_is_wider_than_a_phone(console, gateway, tenant):
    key = gateway.key(tenant, name="W" * 60, role="operate", metadata={"note": "x" * 200})
    console.page.set_viewport_size({"width": 360, "height": 740})

    for link in ["Audit log", "Roles", "Dormant", "Keys", key["name"]]:
        console.follow(link)
        expect(console.main.get_by_role("heading", level=1)).to_contain_text(link, ignore_case=True)
        expect(console.main.locator("[aria-busy]")).to_have_count(0)
        assert console.page.evaluate("document.documentElement.scrollWidth") == 360, link


def test_colours_follow_the_system(visitor):
    def background(scheme):
        visitor.page.emulate_media(color_scheme=scheme)
        colour = visitor.page.evaluate("getComputedStyle(document.body).backgroundColor")
        return [int(channel) for channel in re.findall(r"\d+", colour)]

    assert min(background("light")) > 200
    assert max(background("dark")) < 50
