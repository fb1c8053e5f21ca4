"""The audit log: what changed, and its filters."""

from playwright.sync_api import expect
from tab import MARKUP, change, days_on, open_key


def expect_events(console, *names):
    expect(console.main.locator("tbody .badge")).to_have_text(names)


def test_an_entry_shows_what_changed(console, gateway, tenant):
    metadata = {"team": "data", "plan": "free"}
    key = gateway.key(tenant, name="Old", scopes=["events:read", "plans:read"], metadata=metadata)
    edit = {
        "name": "New",
        "scopes": ["events:read", "search:read"],
        "metadata": metadata | {"plan": MARKUP},
        "rate_limit": {"max": 2_000_000, "window": "calendar month"},
    }
    change(gateway, tenant, "PATCH", f"/v1/keys/{key['id']}", edit)

    console.follow("Audit log")

    entry = console.main.get_by_role("row", name="Key updated")
    for label, (before, after) in {
        "Name": (["Old"], ["New"]),
        "Scopes": (["plans:read"], ["search:read"]),
        "Metadata · plan": (["free"], [MARKUP]),
        "Rate limit": ([], ["2,000,000 per calendar month"]),
    }.items():
        line = entry.get_by_role("listitem").filter(has_text=label)
        expect(line.locator("ins")).to_have_text(after)
        expect(line.locator("del")).to_have_text(before)
    expect(entry.get_by_role("listitem")).to_have_count(4)


def test_the_log_is_filtered_by_type_actor_and_time(console, gateway, tenant):
    key = gateway.key(tenant, role="ingest")
    change(gateway, tenant, "POST", f"/v1/keys/{key['id']}/suspend")
    change(gateway, tenant, "POST", "/v1/roles", {"name": "Readers", "scopes": ["events:read"]})
    console.follow("Audit log")
    event, actor, since, until = (
        console.main.get_by_label(label, exact=True) for label in ["Event", "Actor", "From", "To"]
    )

    event.select_option(label="Key suspended")
    expect_events(console, "Key suspended")
    event.select_option(label="Any role event")
    expect_events(console, "Role created")
    event.select_option(label="Any key event")
    actor.fill("Operator")
    actor.press("Enter")
    expect_events(console, "Key suspended", "Key created")
    actor.fill("")
    expect_events(console, "Key suspended", "Key created", "Key created")
    console.main.get_by_role("button", name="Show only this actor").nth(1).click()
    expect(actor).to_have_value(tenant["admin_key"]["id"])
    expect_events(console, "Key created")

    for first, last, events in [(-2, -2, []), (-2, 2, ["Key created"]), (2, 2, [])]:
        until.fill(days_on(last)[:10])
        since.fill(days_on(first)[:10])
        expect(console.main.locator("[aria-busy]")).to_have_count(0)
        expect_events(console, *events)
    console.page.reload()
    expect(console.main).to_contain_text("No entries match")


def test_every_type_of_event_can_be_chosen(console, gateway):
    document = gateway.call("admin", "GET", "/openapi.json").json()
    console.follow("Audit log")
    expect(console.title).to_have_text("Audit log")

    options = console.main.get_by_label("Event", exact=True).locator("optgroup option")
    offered = set(options.evaluate_all("all => all.map(option => option.value)"))

    families = {"api_key.*", "role.*", "tenant.*"}
    assert offered - families == set(document["components"]["schemas"]["EventType"]["enum"])


def test_a_large_change_is_folded_and_says_that_it_may_be_incomplete(console, gateway, tenant):
    key = gateway.key(tenant, role="ingest")
    metadata = {f"note {number}": "x" * 100 for number in range(50)}
    change(gateway, tenant, "PATCH", f"/v1/keys/{key['id']}", {"metadata": metadata})

    open_key(console, key)

    entry = console.main.get_by_role("row", name="Key updated")
    expect(entry).to_contain_text("recorded only in part")
    expect(entry.get_by_role("listitem")).to_have_count(3)
    entry.locator("summary").click()
    expect(entry.get_by_role("listitem").nth(10)).to_be_visible()
