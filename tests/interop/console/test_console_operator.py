"""The operator's pages: tenants, their usage, and finding any tenant's key."""

import re

from harness import OPERATOR_TOKEN
from playwright.sync_api import expect
from tab import change, read, send, wait_for_usage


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
    expect(visitor.title).to_have_text("Overview")
    visitor.follow("Keys")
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


def find(operator, text):
    box = operator.main.get_by_label("Key id, hint or leaked secret")
    box.fill(text)
    box.press("Enter")
    return box


def test_a_tenant_is_suspended_and_resumed(operator, gateway, tenant):
    secret = gateway.key(tenant, role="ingest")["secret"]
    operator.follow("Tenants")

    operator.press("Suspend Acme")
    operator.answer({}, "Suspend tenant")
    expect(operator.main.locator("tbody tr")).to_contain_text("Suspended")
    assert operator.ingest(secret) == "key_suspended"

    operator.follow("Keys")
    expect(operator.main.locator("tbody tr").first).to_contain_text("Acme (suspended)")
    operator.follow("Acme")
    expect(operator.main).to_contain_text("This tenant is suspended")
    operator.press("Resume tenant")
    operator.answer({}, "Resume tenant")
    expect(operator.main).not_to_contain_text("This tenant is suspended")
    assert operator.ingest(secret) == "ok"


def test_a_tenant_is_given_a_monthly_quota(operator, gateway, tenant):
    operator.follow("Tenants")
    operator.press("Edit Acme")
    for _ in range(2):
        operator.dialog.get_by_role("button", name="Add to Rate limits").click()
    operator.dialog.get_by_label("Route class").first.fill("read")
    operator.dialog.get_by_label("Requests").first.fill("5000000")
    operator.dialog.get_by_label("Rate limits: Per").first.select_option("calendar month")
    operator.answer({}, "Save changes")

    expect(operator.page.get_by_text("Tenant updated")).to_be_visible()
    saved = change(gateway, tenant, "GET", f"/operator/tenants/{tenant['id']}")
    assert saved["rate_limits"] == {"read": {"max": 5_000_000, "window": "calendar month"}}
    operator.follow("Acme")
    expect(operator.card("Quota used")).to_contain_text("read routes per calendar month")
    expect(operator.card("Quota used")).to_contain_text(re.compile(r"Stored data.* of 1 GiB"))


def test_a_leaked_secret_is_traced_suspended_and_revoked(operator, gateway, tenant):
    key = gateway.key(gateway.tenant(name="Globex"), name="Leaked", role="ingest")

    box = find(operator, f" Bearer {key['secret']} ")

    row = operator.main.locator(".finder tbody tr")
    expect(row).to_contain_text(re.compile("Leaked.*Globex.*Active"))
    expect(box).to_have_value(key["id"])
    assert not operator.remembers(key["secret"])
    for action, status, outcome in [
        ("Suspend", "Suspended", "key_suspended"),
        ("Resume", "Active", "ok"),
        ("Revoke", "Revoked", "key_revoked"),
    ]:
        operator.press(f"{action} Leaked")
        operator.answer({}, f"{action} key")
        expect(row).to_contain_text(status)
        assert operator.ingest(key["secret"]) == outcome

    find(operator, "a-secret-that-nobody-has")
    expect(operator.main.get_by_role("alert")).to_contain_text("No key has this secret")
    expect(row).to_be_hidden()
    assert not operator.remembers("a-secret-that-nobody-has")


def test_any_tenants_key_is_found_by_its_id_or_hint(operator, gateway, tenant):
    key = gateway.key(gateway.tenant(name="Globex"), name="Wanted", role="ingest")
    operator.follow("Keys")

    for text in [key["id"], key["hint"], key["hint"].replace("…", "..."), key["hint"][-4:]]:
        find(operator, "")
        expect(operator.main.locator("tbody tr")).to_have_count(3)
        find(operator, text)
        operator.expect_rows("Wanted")

    operator.follow("Wanted")
    expect(operator.title).to_have_text("Wanted")
    expect(operator.page.locator(".identity")).to_contain_text("Globex")


def test_the_operator_sees_what_each_tenant_used(operator, gateway, tenant):
    send(gateway, gateway.key(tenant, name="Quiet", role="read_only", mode="test"), 1)
    busy = gateway.key(gateway.tenant(name="Globex"), name="Busy", role="read_only")
    send(gateway, busy, 2)
    send(gateway, busy, 1, "/nowhere")
    wait_for_usage(gateway, 4)

    operator.page.reload()
    expect(operator.main.locator(".stats dd")).to_contain_text(["4", "1", "25%"])
    operator.expect_meters("Busiest tenants", ["Globex", "3", "1 error", "75%"], ["Acme", "1"])
    operator.expect_meters("Busiest keys", ["Busy", "3", "Globex"], ["Quiet", "1", "Acme"])

    operator.follow("Every tenant")
    cells = operator.main.get_by_role("row", name="Globex").get_by_role("cell")
    expect(cells).to_contain_text(["Globex", "3", "1", "33.3%", "No such route"])
    operator.main.get_by_label("Mode").select_option("test")
    operator.expect_rows("Acme")
    operator.main.get_by_label("Month").select_option(index=2)
    expect(operator.main).to_contain_text("No tenant made a request")

    operator.follow("Overview")
    operator.follow("Busy")
    expect(operator.title).to_have_text("Busy")


def test_the_operator_takes_over_a_tenants_suspension(operator, gateway, tenant):
    key = gateway.key(tenant, name="Paused", role="ingest")
    target, admin = f"/v1/keys/{key['id']}", tenant["admin_key"]["secret"]
    gateway.call("admin", "POST", f"{target}/suspend", admin)
    find(operator, key["id"])

    operator.press("Suspend as operator Paused")
    operator.answer({}, "Suspend key")

    expect(operator.main.locator(".finder tbody button")).to_have_text(["Resume", "Revoke"])
    assert gateway.call("admin", "POST", f"{target}/resume", admin).status_code == 403


def test_a_deleted_tenant_is_still_billed_for_what_it_used(operator, gateway, tenant):
    send(gateway, gateway.key(tenant, role="read_only"), 2)
    wait_for_usage(gateway, 2)
    change(gateway, tenant, "DELETE", f"/operator/tenants/{tenant['id']}")

    operator.follow("Usage")
    expect(operator.main.get_by_role("cell")).to_contain_text(["Acme", "2"])
    operator.follow("Acme")

    expect(operator.main).to_contain_text("This tenant is deleted")
    expect(operator.main.locator(".stats dd").first).to_have_text("2")
