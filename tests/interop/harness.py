"""The real binary, a recording upstream, and child processes that end with their test."""

import itertools
import json
import os
import socket
import subprocess
import tempfile
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import requests

ROOT = Path(__file__).resolve().parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"))
KEYGATE = os.environ.get("TEST_BINARY", str(TARGET / "debug/keygate"))
OPERATOR_TOKEN = "operator-token-for-the-tests"
PATIENCE = 60
PORTS = itertools.count(os.getpid() * 997)


def eventually(what, probe):
    deadline = time.monotonic() + PATIENCE
    while not (value := probe()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def free_port():
    """Never the same twice, and below the range from which outgoing connections take theirs."""
    while True:
        port = 11_000 + next(PORTS) % 20_000
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def wait_for_port(port):
    def accepts():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    eventually(f"port {port}", accepts)


def environment(variables):
    """The caller's environment without its KEYGATE_* variables, plus these."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("KEYGATE_")}
    return kept | {name: value for name, value in variables.items() if value is not None}


class Process:
    def __init__(self, command, variables=None, cwd=None):
        handle, name = tempfile.mkstemp()
        self.log = Path(name)
        self.child = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=handle,
            stderr=handle,
            env=environment(variables or {}),
            cwd=cwd,
        )
        os.close(handle)

    def output(self):
        return self.log.read_text(errors="replace")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.child.terminate()
        try:
            self.child.wait(5)
        except subprocess.TimeoutExpired:
            self.child.kill()
            self.child.wait()
        print(self.output()[-3000:])
        self.log.unlink()


class Gateway(Process):
    """`address` maps each listener to HOST:PORT. With None as `config` there is no file."""

    def __init__(self, config, variables, flags=()):
        self.folder = tempfile.TemporaryDirectory()
        command = [KEYGATE, "serve", *flags]
        if config is not None:
            Path(self.folder.name, "keygate.toml").write_text(config)
            command += ["--config", "keygate.toml"]
        defaults = {
            "KEYGATE_LISTEN": "127.0.0.1:0",
            "KEYGATE_ADMIN_LISTEN": "127.0.0.1:0",
            "KEYGATE_OPS_LISTEN": "127.0.0.1:0",
            "KEYGATE_OPERATOR_TOKEN": OPERATOR_TOKEN,
            "KEYGATE_LOG_FORMAT": "json",
            "KEYGATE_TIMEOUTS_DRAIN_DELAY": "0s",
        }
        super().__init__(command, defaults | variables, self.folder.name)

    def __enter__(self):
        try:
            self.address = eventually("keygate to listen", self._listeners)
            eventually("readiness", lambda: self.call("ops", "GET", "/readyz").ok)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        super().__exit__()
        self.folder.cleanup()

    def _listeners(self):
        assert self.child.poll() is None, self.output()
        lines = [json.loads(line) for line in self.output().split("\n")[:-1] if line[:1] == "{"]
        found = {line["listener"]: line["address"] for line in lines if "listener" in line}
        return "ops" in found and found

    def url(self, listener):
        return f"http://{self.address[listener]}"

    def call(self, listener, method, target, token=None, headers=None, **options):
        bearer = {"Authorization": f"Bearer {token}"} if token else {}
        url, headers = self.url(listener) + target, bearer | (headers or {})
        return requests.request(method, url, headers=headers, timeout=PATIENCE, **options)

    def create(self, target, token, fields):
        reply = self.call("admin", "POST", target, token, json=fields)
        assert reply.status_code == 201, reply.text
        return reply.json()

    def tenant(self, **fields):
        return self.create("/operator/tenants", OPERATOR_TOKEN, {"name": "Acme"} | fields)

    def key(self, tenant, **fields):
        fields = {"name": f"key {time.monotonic_ns()}"} | fields
        return self.create("/v1/keys", tenant["admin_key"]["secret"], fields)


class Upstream:
    """Answers 200 to everything, and keeps each request in `seen`."""

    def __init__(self, port=0):
        self.port = port

    def __enter__(self):
        seen = self.seen = []

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def answer(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                request = {"method": self.command, "target": self.path, "headers": self.headers}
                seen.append(SimpleNamespace(**request, body=body))
                self.send_response(200)
                self.send_header("Content-Length", "2")
                self.end_headers()
                self.wfile.write(b"{}")

            do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = do_OPTIONS = answer

            def log_message(self, *_):
                pass

        self.server = ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        self.port = self.server.server_address[1]
        self.url = f"http://127.0.0.1:{self.port}"
        threading.Thread(target=self.server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.server.shutdown()
        self.server.server_close()
