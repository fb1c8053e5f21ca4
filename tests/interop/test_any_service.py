"""Other people's services and clients through `--protect-all`, and HAProxy in front of it."""

import asyncio
import hashlib
import json
import os
import shutil
import socket
import threading
from contextlib import closing, suppress
from http.client import HTTPConnection
from typing import Annotated

import anthropic
import httpbin
import openai
import pytest
import requests
import uvicorn
from fastapi import FastAPI, Form, UploadFile, WebSocket
from fastapi.responses import StreamingResponse
from harness import PATIENCE, Gateway, Process, eventually, free_port
from playwright.sync_api import sync_playwright
from werkzeug.serving import make_server

CLIENT = "127.0.0.2"


class Site:
    """keygate with one flag and no file. `heads` gathers what reaches the service behind it."""

    def __init__(self, stack, port, heads):
        flags = ["--upstream", f"http://127.0.0.1:{port}", "--protect-all"]
        gateway = stack.enter_context(Gateway(None, {}, flags))
        tenant = gateway.tenant()
        self.url, self.heads = gateway.url("proxy"), heads
        self.key = gateway.key(tenant, role="read_write")["secret"]
        self.reader = gateway.key(tenant, role="read_only")["secret"]
        self.client = stack.enter_context(requests.Session())
        self.client.headers["X-API-Key"] = self.key

    def call(self, method, target, **options):
        return self.client.request(method, self.url + target, timeout=PATIENCE, **options)

    def assert_no_key_arrived(self):
        assert self.heads
        for head in self.heads:
            assert "key_" in head, "the key's id arrives, so these are the real headers"
            assert self.key not in head and self.reader not in head


@pytest.fixture
def protect_asgi(stack):
    def start(app):
        heads = []

        async def recording(scope, receive, send):
            heads.append(repr([scope["raw_path"], scope["query_string"], scope["headers"]]))
            await app(scope, receive, send)

        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        options = {"lifespan": "off", "log_level": "warning", "timeout_graceful_shutdown": 1}
        server = uvicorn.Server(uvicorn.Config(recording, **options))
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        stack.callback(thread.join, PATIENCE)
        stack.callback(setattr, server, "should_exit", True)
        eventually("uvicorn", lambda: server.started)
        return Site(stack, listener.getsockname()[1], heads)

    return start


@pytest.fixture
def shop(protect_asgi):
    app = FastAPI()
    app.get("/")(lambda: "home")
    app.get("/items/")(lambda page=1: {"page": page})
    app.get("/v1/keys")(lambda: "the shop's own keys")

    @app.post("/login")
    def login(name: Annotated[str, Form()]):
        return name

    @app.post("/photos")
    async def upload(photo: UploadFile):
        return [photo.filename, hashlib.sha256(await photo.read()).hexdigest()]

    @app.websocket("/chat")
    async def chat(peer: WebSocket):
        offered = peer.scope["subprotocols"]
        await peer.accept(offered[0] if offered else None)
        await peer.send_json({"heard": await peer.receive_text(), "offered": offered})
        await peer.receive()

    return protect_asgi(app)


def test_fastapi_serves_its_root_forms_uploads_and_own_keys(shop):
    photo = os.urandom(6 << 20)

    assert shop.call("GET", "/").json() == "home"
    assert shop.call("GET", "/v1/keys").json() == "the shop's own keys"
    assert shop.call("POST", "/login", data={"name": "Zoë & co"}).json() == "Zoë & co"
    uploaded = shop.call("POST", "/photos", files={"photo": ("cat.png", photo)})
    assert uploaded.json() == ["cat.png", hashlib.sha256(photo).hexdigest()]
    shop.assert_no_key_arrived()


def test_fastapi_redirect_names_the_gateway(shop):
    reply = shop.call("GET", "/items?page=2")

    [redirect] = reply.history
    assert redirect.headers["Location"] == f"{shop.url}/items/?page=2"
    assert reply.json() == {"page": "2"}
    shop.assert_no_key_arrived()


def test_strangers_and_readers_cannot_write(shop):
    reader = {"X-API-Key": None, "Authorization": f"Bearer {shop.reader}"}

    assert shop.call("GET", "/", headers={"X-API-Key": None}).status_code == 401
    assert shop.call("POST", "/login", headers=reader, data={"name": "Ann"}).status_code == 403
    assert shop.heads == []
    assert shop.call("GET", "/", headers=reader).json() == "home"
    shop.assert_no_key_arrived()


def test_httpbin_works_as_it_does_alone(stack):
    heads = []

    def recording(environ, respond):
        heads.append(repr(environ))
        return httpbin.app(environ, respond)

    server = make_server("127.0.0.1", 0, recording, threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    stack.callback(server.shutdown)
    site = Site(stack, server.port, heads)

    assert "httpbin" in site.call("GET", "/").text
    assert site.call("GET", "/get?a=1&a=%2F").json()["args"] == {"a": ["1", "/"]}
    for method in ["POST", "PUT", "PATCH", "DELETE"]:
        assert site.call(method, "/anything/a/b", data={"a": "1"}).json()["form"] == {"a": "1"}
    assert site.call("POST", "/post", files={"note": b"text"}).json()["files"] == {"note": "text"}
    assert site.call("GET", "/gzip").json()["gzipped"]
    assert len(site.call("GET", "/stream/5").text.splitlines()) == 5
    assert site.call("GET", "/range/26", headers={"Range": "bytes=1-3"}).text == "bcd"
    assert site.call("GET", "/status/418").status_code == 418
    assert site.call("GET", "/cookies/set?a=1&b=2").json() == {"cookies": {"a": "1", "b": "2"}}
    for target in ["/absolute-redirect/2", "/relative-redirect/2"]:
        assert site.call("GET", target).url == f"{site.url}/get"
    away = site.call("GET", "/redirect-to?url=https://shop.example/", allow_redirects=False)
    assert away.headers["Location"] == "https://shop.example/"
    site.assert_no_key_arrived()


def openai_event(word):
    choice = {"index": 0, "delta": {"content": word}}
    return f"data: {json.dumps({'object': 'chat.completion.chunk', 'choices': [choice]})}\n\n"


def anthropic_event(word):
    event = {
        "type": "content_block_delta",
        "index": 0,
        "delta": {"type": "text_delta", "text": word},
    }
    return f"event: {event['type']}\ndata: {json.dumps(event)}\n\n"


QUESTION = {"model": "mock", "messages": [{"role": "user", "content": "Count."}], "stream": True}


def openai_words(url, key):
    with openai.OpenAI(base_url=f"{url}/v1", api_key=key, timeout=PATIENCE, max_retries=0) as sdk:
        for chunk in sdk.chat.completions.create(**QUESTION):
            yield chunk.choices[0].delta.content


def anthropic_words(url, key):
    with anthropic.Anthropic(base_url=url, api_key=key, timeout=PATIENCE, max_retries=0) as sdk:
        for event in sdk.messages.create(max_tokens=9, **QUESTION):
            yield event.delta.text


@pytest.mark.parametrize(
    ("sdk", "path", "event_of", "words_from"),
    [
        (openai, "/v1/chat/completions", openai_event, openai_words),
        (anthropic, "/v1/messages", anthropic_event, anthropic_words),
    ],
    ids=["openai", "anthropic"],
)
def test_sdk_gets_each_word_before_the_next_is_written(
    protect_asgi, monkeypatch, sdk, path, event_of, words_from
):
    # The SDKs add credentials and headers from the caller's own variables.
    for name in [name for name in os.environ if name.startswith(("OPENAI_", "ANTHROPIC_"))]:
        monkeypatch.delenv(name)
    app, words, heard = FastAPI(), ["one", "two", "three"], threading.Semaphore(0)

    async def answer():
        for word in words:
            yield event_of(word)
            if not await asyncio.to_thread(heard.acquire, timeout=PATIENCE):
                return

    app.post(path)(lambda: StreamingResponse(answer(), media_type="text/event-stream"))
    site = protect_asgi(app)

    received = []
    for word in words_from(site.url, site.key):
        received.append(word)
        heard.release()

    assert received == words
    with pytest.raises(sdk.AuthenticationError, match="This API key is not valid"):
        next(words_from(site.url, "not-a-key"))
    site.assert_no_key_arrived()


CHAT = """([url, protocols]) => new Promise(resolve => {
    const socket = new WebSocket(url, protocols);
    socket.onopen = () => socket.send("hello");
    socket.onmessage = ({data}) => resolve({protocol: socket.protocol, ...JSON.parse(data)});
    socket.onclose = () => resolve("closed");
})"""


def test_chromium_opens_a_websocket_with_its_key_as_a_subprotocol(shop, stack, upstream):
    chromium = shutil.which("chromium")
    assert chromium, "chromium is not on PATH"
    playwright = stack.enter_context(sync_playwright())
    page = playwright.chromium.launch(executable_path=chromium).new_page()
    page.goto(upstream.url)

    def chat(*protocols):
        return page.evaluate(CHAT, [f"{shop.url.replace('http', 'ws')}/chat", list(protocols)])

    assert chat() == chat("bearer", "not-a-key") == "closed"
    assert chat("bearer", shop.key) == {"protocol": "bearer", "heard": "hello", "offered": []}
    own = {"protocol": "chat.v2", "heard": "hello", "offered": ["chat.v2"]}
    assert chat("bearer", shop.key, "chat.v2") == chat("chat.v2", "bearer", shop.key) == own
    shop.assert_no_key_arrived()


BEHIND_HAPROXY = """
[proxy]
protect_all = true
proxy_protocol = true
trusted_proxies = ["127.0.0.1"]
ready_path = "/readyz"
"""

HAPROXY = """
global
    stats socket {folder}/stats
defaults
    mode tcp
    timeout connect 60s
    timeout client 60s
    timeout server 60s
    timeout check 60s
listen api
    bind 127.0.0.1:{port}
    option httpchk GET /readyz
    http-check expect status 200
    server keygate {gateway} {option} check check-send-proxy inter 1s
"""


def last_check(folder):
    """HAProxy's verdict on keygate, such as `L7OK`."""
    with suppress(OSError), socket.socket(socket.AF_UNIX) as stats:
        stats.connect(f"{folder}/stats")
        stats.sendall(b"show stat\n")
        names, *rows = (line.split(",") for line in stats.makefile())
        return next(row for row in rows if "keygate" in row)[names.index("check_status")]


@pytest.mark.parametrize("option", ["send-proxy", "send-proxy-v2"])
def test_haproxy_passes_on_the_clients_address(start_gateway, upstream, stack, tmp_path, option):
    gateway, port = start_gateway(BEHIND_HAPROXY), free_port()
    config = tmp_path / "haproxy.cfg"
    address = gateway.address["proxy"]
    config.write_text(HAPROXY.format(folder=tmp_path, port=port, gateway=address, option=option))
    stack.enter_context(Process(["haproxy", "-db", "-f", config]))
    eventually("a passing health check", lambda: last_check(tmp_path) == "L7OK")
    assert upstream.seen == []
    tenant = gateway.tenant()

    def call(allowed, headers):
        key = gateway.key(tenant, role="read_only", ip_allowlist=[allowed])
        with closing(HTTPConnection("127.0.0.1", port, PATIENCE, (CLIENT, 0))) as connection:
            connection.request("GET", "/orders", None, {"X-API-Key": key["secret"]} | headers)
            reply = connection.getresponse()
            return json.load(reply)["error"]["code"] if reply.status != 200 else "served"

    forged = {"X-Forwarded-For": "203.0.113.9"}
    assert call(CLIENT, {}) == call(CLIENT, forged) == "served"
    assert call("127.0.0.1", {}) == call("203.0.113.9", forged) == "ip_not_allowed"
    assert [seen.headers.get_all("X-Forwarded-For") for seen in upstream.seen] == [[CLIENT]] * 2
