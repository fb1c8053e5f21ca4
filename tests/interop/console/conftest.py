"""The console, as compiled into the binary, in headless Chromium."""

import base64
import os
import shutil

import pytest
from harness import OPERATOR_TOKEN
from playwright.sync_api import expect, sync_playwright
from tab import Console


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
    visitor.follow("Keys")
    visitor.expect_rows("Initial admin key")
    return visitor


@pytest.fixture
def operator(visitor):
    visitor.sign_in(OPERATOR_TOKEN)
    expect(visitor.title).to_have_text("Overview")
    return visitor
