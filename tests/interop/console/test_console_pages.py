"""What holds for every page: text stays text, and keyboards and phones work."""

import re

import pytest
from playwright.sync_api import expect
from tab import MARKUP, change, days_on, send, wait_for_usage


def test_the_policy_allows_nothing_inline_or_from_elsewhere(visitor):
    policy = visitor.response.headers["content-security-policy"]
    sources = {name: rest for name, *rest in map(str.split, filter(None, policy.split(";")))}

    assert sources["default-src"] == sources["frame-ancestors"] == ["'none'"]
    assert sources["script-src"] == sources["style-src"] == sources["connect-src"] == ["'self'"]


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
    expect(console.title).to_have_text("Audit log")
    expect_text_in(console.main)


def test_a_key_is_created_with_the_keyboard_alone(console):
    keyboard = console.page.keyboard
    expect(console.title).to_be_focused()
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


def test_colours_follow_the_system(visitor):
    def background(scheme):
        visitor.page.emulate_media(color_scheme=scheme)
        colour = visitor.page.evaluate("getComputedStyle(document.body).backgroundColor")
        return [int(channel) for channel in re.findall(r"\d+", colour)]

    assert min(background("light")) > 200
    assert max(background("dark")) < 50


@pytest.mark.parametrize("width", [360, 820, 1100])
@pytest.mark.parametrize("name", ["W" * 60, MARKUP])
def test_every_page_fits_the_window_and_shows_names_as_text(operator, gateway, name, width):
    quota = {"max": 1_000_000_000, "window": "calendar month"}
    tenant = gateway.tenant(name=name, id="t" * 64, rate_limits={"read": quota})
    change(gateway, tenant, "POST", "/v1/roles", {"name": name, "scopes": ["events:read"]})
    key = gateway.key(tenant, name=name, role="operate", rate_limit=quota, expires_at=days_on(2))
    change(gateway, tenant, "PATCH", f"/v1/keys/{key['id']}", {"metadata": {name[:40]: name * 3}})
    send(gateway, key, 1)
    send(gateway, key, 1, "/nowhere")
    wait_for_usage(gateway, 2)
    operator.page.set_viewport_size({"width": width, "height": 740})

    across = {"tenants": "Tenants", "overview": "Overview", "keys": "All keys", "usage": "Usage"}
    within = {
        "overview": "Overview",
        "keys": "API keys",
        f"keys/{key['id']}": name,
        "roles": "Roles",
        "events": "Audit log",
    }
    pages = across | {f"{path}?tenant={tenant['id']}": title for path, title in within.items()}
    for path, title in pages.items():
        operator.page.goto(f"{gateway.url('admin')}/console#/{path}")
        expect(operator.title).to_contain_text(title)
        expect(operator.main).to_contain_text(name)
        expect(operator.main.locator("[aria-busy]")).to_have_count(0)
        expect(operator.main.locator("img, [role=alert]")).to_have_count(0)
        assert operator.page.evaluate("document.documentElement.scrollWidth") == width, path
