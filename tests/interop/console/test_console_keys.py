"""A tenant's keys and roles."""

import os
import re

from harness import eventually
from playwright.sync_api import expect
from tab import MARKUP, Console, change, days_on, import_keys, message, open_key, read


def test_a_key_is_created_used_charted_rotated_and_revoked(console, gateway, tenant):
    console.press("Create key")
    console.answer({"Name": "Sensors", "Access": ["Ingest"]}, "Create key")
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
    for event in ["Key revoked", "Key rotated", "Key created"]:
        expect(console.main.get_by_role("row", name=f"{event} Sensors").first).to_be_visible()


def test_a_pinned_test_admin_makes_keys_within_its_reach(visitor, gateway, tenant):
    reach = {"mode": "test", "workspace_id": "w_1"}
    visitor.sign_in(gateway.key(tenant, name="Sandbox", role="admin", **reach)["secret"])
    expect(visitor.card("Quota used")).to_contain_text("Neither the tenant")
    expect(visitor.card("Keys about to expire")).to_contain_text("No key expires")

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
    console.main.get_by_role("searchbox").fill("search:read")
    console.expect_rows("Sandbox")
    console.press("Load more")
    console.expect_rows("Sandbox", "Initial admin key")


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

    expect(console.title).to_have_text("Renamed")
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
    row = {"name": "Forgotten", "created_at": days_on(-50), "last_used_at": days_on(-45)}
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


def test_search_reaches_a_key_behind_a_thousand_others(console, gateway, tenant):
    key = gateway.key(tenant, name="Zürich warehouse-door-controller", role="ingest")
    for batch in range(2):
        import_keys(gateway, tenant, [{"name": f"Sensor {batch} {n}"} for n in range(550)])
    search = console.main.get_by_role("searchbox")

    for text in ["zür ware", "warehouse-door-controller", key["id"], key["hint"], key["hint"][-4:]]:
        search.fill("nothing here")
        expect(console.main).to_contain_text("No keys match")
        search.fill(text)
        console.expect_rows(key["name"])


def test_a_secret_pasted_into_the_search_finds_its_key_and_goes_no_further(
    console, gateway, tenant
):
    row = {"name": "Imported", "secret": f"key_{os.urandom(16).hex()}"}
    [imported] = import_keys(gateway, tenant, [row])
    working, revoked = (gateway.key(tenant, name=name, role="ingest") for name in ["One", "Two"])
    change(gateway, tenant, "DELETE", f"/v1/keys/{revoked['id']}")

    pasted = {"Imported": imported, "One": working["secret"], "Two": revoked["secret"]}
    for name, secret in pasted.items():
        console.main.get_by_role("searchbox").fill(f'"Bearer {secret}"')
        console.expect_rows(name)
        assert not console.remembers(secret[:16])


def test_a_key_is_suspended_and_resumed(console, gateway, tenant):
    key = gateway.key(tenant, name="Paused", role="ingest", retrievable=True)
    open_key(console, key)

    console.press("Suspend")
    console.answer({}, "Suspend key")
    expect(console.main.locator(".page-header button")).to_have_text(["Edit", "Resume", "Revoke"])
    assert console.ingest(key["secret"]) == "key_suspended"

    console.follow("All keys")
    console.main.get_by_label("Status").select_option(label="Suspended")
    console.expect_rows("Paused")
    console.follow("Paused")
    console.press("Resume")
    console.answer({}, "Resume key")
    expect(console.main.locator(".page-header")).to_contain_text("Active")
    assert console.ingest(key["secret"]) == "ok"


def test_a_tenant_is_told_that_only_the_operator_can_resume(console, gateway, tenant):
    key = gateway.key(tenant, role="ingest")
    change(gateway, tenant, "POST", f"/v1/keys/{key['id']}/suspend")

    open_key(console, key)

    expect(console.main).to_contain_text("only the operator can resume it")
    expect(console.main.locator(".page-header button")).to_have_text(["Edit", "Revoke"])


def test_the_form_offers_the_presets_that_work_and_custom_roles(visitor, start_gateway):
    gateway = start_gateway("""
        [scopes]
        catalog = ["orders:read", "orders:write"]
        presets = { order_desk = ["orders:write"] }
        [[routes]]
        path = "/orders"
        scopes = ["orders:read"]
    """)
    tenant = gateway.tenant()
    role = change(gateway, tenant, "POST", "/v1/roles", {"name": MARKUP, "scopes": ["orders:read"]})
    console = Console(visitor.page.context.new_page(), gateway)
    console.sign_in(tenant["admin_key"]["secret"])

    for access, expected in {
        "Order desk": {"role": "order_desk", "scopes": ["orders:write"]},
        MARKUP: {"role_id": role["id"], "scopes": ["orders:read"]},
    }.items():
        console.press("Create key")
        offered = console.dialog.get_by_label("Access").locator("option")
        expect(offered).to_have_text(["Read only", "Order desk", "Admin", MARKUP, "Choose scopes…"])
        console.answer({"Name": access, "Access": [access]}, "Create key")
        console.take_secret()
        assert read(gateway, tenant, "/v1/keys")["data"][0].items() >= expected.items()
    assert console.faults == []


def test_a_lifetime_sets_the_expiry_and_no_expiry_clears_it(console, gateway, tenant):
    earliest = days_on(30 - 1 / 1440)
    console.press("Create key")
    console.answer({"Name": "Trial", "Lifetime": ["Until a date…"]}, "Create key")
    expect(console.dialog.get_by_role("alert")).to_contain_text("Choose the date")
    console.answer({"Lifetime": ["30 days"]}, "Create key")
    console.take_secret()
    assert earliest <= read(gateway, tenant, "/v1/keys")["data"][0]["expires_at"] <= days_on(30)

    console.follow("Trial")
    console.press("Edit")
    console.answer({"Lifetime": ["No expiry"]}, "Save changes")
    expect(console.card("Details")).to_contain_text("ExpiresNever")


def test_a_limit_is_set_by_the_calendar_month_or_any_other_window(console, gateway, tenant):
    open_key(console, gateway.key(tenant, role="ingest"))

    def set_limit(fields, shown):
        console.answer(fields, "Save changes")
        expect(console.card("Access")).to_contain_text(shown)

    def edit():
        console.press("Edit")
        console.dialog.get_by_text("More options").click()

    edit()
    monthly = {"Request limit": "1000000000", "Per": ["calendar month"]}
    set_limit(monthly, "1,000,000,000 per calendar month")
    edit()
    console.dialog.get_by_label("Per", exact=True).select_option(label="Other…")
    set_limit({"Request limit": "50", "Per": "15 minutes"}, "50 per 15 minutes")
    edit()
    set_limit({"Request limit": "60"}, "60 per 15 minutes")
