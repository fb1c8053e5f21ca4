"""A browser tab that shows the console, and the API calls that set the scene for it."""

import json
import os
import re
from datetime import UTC, datetime, timedelta

from harness import OPERATOR_TOKEN, PATIENCE, eventually
from playwright.sync_api import expect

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
        self.addresses = []
        page.on("request", lambda sent: self.addresses.append(sent.url))
        self.response = page.goto(f"{origin}/console")
        self.main = page.get_by_role("main")
        self.dialog = page.get_by_role("dialog").last
        self.title = self.main.get_by_role("heading", level=1)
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

    def card(self, title):
        heading = self.page.get_by_role("heading", name=title, exact=True)
        return self.main.locator(".card").filter(has=heading)

    def expect_meters(self, title, *meters):
        """Each meter is the pieces of text that it holds, in order."""
        patterns = [re.compile(".*".join(map(re.escape, pieces))) for pieces in meters]
        expect(self.card(title).get_by_role("listitem")).to_have_text(patterns)

    def remembers(self, text):
        """Whether the text is in an address that was asked for, the history, or browser storage."""
        kept = self.page.evaluate("JSON.stringify([location.href, history.state, sessionStorage])")
        lasting = json.dumps(self.page.context.storage_state(indexed_db=True))
        return any(text in place for place in [kept, lasting, *self.addresses])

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


def read(gateway, tenant, target):
    return gateway.call("admin", "GET", target, tenant["admin_key"]["secret"]).json()


def message(refusal):
    return refusal.json()["error"]["message"].replace("`", "")


def open_key(console, key):
    console.page.goto(f"{console.gateway.url('admin')}/console#/keys/{key['id']}")
    expect(console.title).to_have_text(key["name"])


def import_keys(gateway, tenant, rows):
    keys = [{"role": "ingest", "secret": f"old-{os.urandom(16).hex()}"} | row for row in rows]
    headers = {"X-Keygate-Tenant-Id": tenant["id"]}
    body = {"keys": keys}
    reply = gateway.call("admin", "POST", "/v1/keys/import", OPERATOR_TOKEN, headers, json=body)
    assert {row["status"] for row in reply.json()["data"]} == {"created"}
    return [key["secret"] for key in keys]


def change(gateway, tenant, method, target, fields=None):
    """A call as the operator, in that tenant."""
    headers = {"X-Keygate-Tenant-Id": tenant["id"]} if target.startswith("/v1/") else {}
    reply = gateway.call("admin", method, target, OPERATOR_TOKEN, headers, json=fields)
    assert reply.ok, reply.text
    return reply.json()


def send(gateway, key, times, target="/v1/events"):
    for _ in range(times):
        gateway.call("proxy", "GET", target, key["secret"])


def wait_for_usage(gateway, requests):
    def total():
        reply = gateway.call("admin", "GET", "/operator/usage", OPERATOR_TOKEN)
        return reply.json()["totals"]["requests"]

    eventually("usage", lambda: total() == requests)


def days_on(days):
    return f"{datetime.now(UTC) + timedelta(days=days):%Y-%m-%dT%H:%M:%SZ}"
