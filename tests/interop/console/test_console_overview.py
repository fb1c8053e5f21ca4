"""A tenant's opening page."""

from harness import eventually
from playwright.sync_api import expect
from tab import change, days_on, open_key, send, wait_for_usage


def test_a_new_tenant_opens_on_an_overview_that_says_nothing_has_happened(visitor, tenant):
    visitor.sign_in(tenant["admin_key"]["secret"])

    expect(visitor.title).to_have_text("Overview")
    for title, text in {
        "Traffic": "No requests",
        "Errors by cause": "No errors",
        "Busiest keys": "No requests",
        "Keys about to expire": "No key expires",
        "Quota used": "Neither the tenant nor its busiest keys have a limit",
    }.items():
        expect(visitor.card(title)).to_contain_text(text)


def test_the_overview_shows_traffic_causes_busy_keys_and_quotas(visitor, gateway):
    def monthly(most):
        return {"max": most, "window": "calendar month"}

    tenant = gateway.tenant(rate_limits={"read": monthly(1000)})
    busy = gateway.key(tenant, name="Busy", role="read_only", rate_limit=monthly(4))
    send(gateway, busy, 6)
    send(gateway, gateway.key(tenant, name="Lost", role="ingest", mode="test"), 1)
    wait_for_usage(gateway, 7)

    def used():
        usage = gateway.call("admin", "GET", "/v1/keys/usage", tenant["admin_key"]["secret"])
        return [limit["used"] for limit in usage.json()["limits"]]

    eventually("spare permits to go back", lambda: used() == [4])

    visitor.sign_in(tenant["admin_key"]["secret"])

    expect(visitor.main.locator(".stats dd")).to_contain_text(["7", "3", "42.9%"])
    expect(visitor.main.locator(".bar")).to_have_count(30)
    causes = ["Over a rate limit", "2", "rate_limited"], ["lacks the scope", "1", "33.3%"]
    visitor.expect_meters("Errors by cause", *causes)
    visitor.expect_meters("Busiest keys", ["Busy", "6", "2 errors"], ["Lost", "1", "1 error"])
    quotas = ["Busy per calendar month", "100%", "4 of 4"], ["read routes", "4 of 1,000"]
    visitor.expect_meters("Quota used", *quotas)

    visitor.main.get_by_label("Period", exact=True).select_option(label="Last 24 hours")
    visitor.main.get_by_label("Mode").select_option("test")
    visitor.expect_meters("Busiest keys", ["Lost", "1", "100%"])
    expect(visitor.main.locator(".bar")).to_have_count(24)

    open_key(visitor, busy)
    visitor.expect_meters("Errors by cause", causes[0])
    expect(visitor.card("Quota used")).to_contain_text("This key per calendar month")


def test_keys_about_to_expire_are_listed_soonest_first(visitor, gateway, tenant):
    for days in [9, 2, 60, 20, 5, 3, 29]:
        gateway.key(tenant, name=f"In {days}", role="ingest", expires_at=days_on(days))

    visitor.sign_in(tenant["admin_key"]["secret"])

    visitor.expect_rows("In 2", "In 3", "In 5", "In 9", "In 20")
    visitor.press("Load more")
    visitor.expect_rows("In 2", "In 3", "In 5", "In 9", "In 20", "In 29")


def test_a_deleted_keys_traffic_stays_in_the_overview(visitor, gateway, tenant):
    key = gateway.key(tenant, role="read_only")
    send(gateway, key, 2)
    wait_for_usage(gateway, 2)
    change(gateway, tenant, "DELETE", f"/v1/keys/{key['id']}?purge=true")

    visitor.sign_in(tenant["admin_key"]["secret"])

    expect(visitor.main.locator(".stats dd").first).to_have_text("2")
    expect(visitor.card("Quota used")).to_contain_text("Neither the tenant")
