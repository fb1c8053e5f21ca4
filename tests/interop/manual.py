"""The manual's pages, and a reader who follows one from top to bottom."""

import os
import re
import signal
import subprocess
from collections import deque
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import requests
from harness import (
    KEYGATE,
    PATIENCE,
    ROOT,
    Process,
    environment,
    eventually,
    free_port,
    wait_for_port,
)

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
# Blocks that show a format, and that a reader neither runs nor saves.
SAMPLES = ("csv", "json")
PORTS = (3000, 6379, 8080, 8081, 8082, 8090, 8091, 8092)

# The two cargo commands of the README, with the binary that is already built.
CARGO = """#!/bin/sh
case "$*" in
  "run -- demo") exec "$BUILT" demo --listen "$KEYGATE_LISTEN" \
    --admin-listen "$KEYGATE_ADMIN_LISTEN" --ops-listen "$KEYGATE_OPS_LISTEN" ;;
  "install --locked --path .") ln -s "$BUILT" "$(dirname "$0")/keygate" ;;
  *) echo "unexpected: cargo $*" >&2; exit 1 ;;
esac
"""


class Block(NamedTuple):
    language: str
    text: str


def blocks(page):
    return [Block(language, text) for _, language, text in FENCE.findall(page.read_text())]


def prose(page):
    return FENCE.sub("", page.read_text())


class Server(Process):
    """A script in a terminal of its own."""

    def __init__(self, script, variables, folder):
        shell = ["setsid", "env", "--default-signal=INT", "bash", "-euc", script]
        super().__init__(shell, variables, folder)

    def wait_for(self, what, probe):
        def holds():
            assert self.child.poll() is None, self.output()
            return probe()

        return eventually(what, holds)

    def press_ctrl_c(self):
        if self.child.poll() is None:
            os.killpg(self.child.pid, signal.SIGINT)
            self.child.wait(PATIENCE)

    def __exit__(self, *_):
        try:
            self.press_ctrl_c()
        finally:
            super().__exit__()


class Reader(ExitStack):
    """Takes a page's code blocks in order, and fails if any is skipped or left over.

    Only the ports differ from what is written: those in the text are replaced, and variables move
    the default ones.
    """

    def __init__(self, page, scratch, ports=None):
        super().__init__()
        self.left = deque(block for block in blocks(ROOT / page) if block.language not in SAMPLES)
        self.port = {port: free_port() for port in PORTS} | (ports or {})
        self.scratch, self.folder, self.bin = scratch, scratch / "work", scratch / "bin"
        self.folder.mkdir()
        self.bin.mkdir()
        (self.bin / "cargo").write_text(CARGO)
        (self.bin / "cargo").chmod(0o755)
        self.variables = {
            "BUILT": str(Path(KEYGATE).resolve()),
            "PATH": f"{self.bin}:{os.environ['PATH']}",
            "no_proxy": "*",
            "KEYGATE_LISTEN": f"127.0.0.1:{self.port[8080]}",
            "KEYGATE_ADMIN_LISTEN": f"127.0.0.1:{self.port[8081]}",
            "KEYGATE_OPS_LISTEN": f"127.0.0.1:{self.port[8082]}",
            "KEYGATE_ADMIN_URL": self.url(8081),
        }
        self.shell = self.enter_context(
            subprocess.Popen(
                ["bash", "-euo", "pipefail"],
                stdin=subprocess.PIPE,
                text=True,
                cwd=self.folder,
                env=environment(self.variables),
            )
        )
        self.callback(self.shell.kill)

    def __exit__(self, failure, *details):
        super().__exit__(failure, *details)
        assert failure or not self.left, f"no test covers this block:\n{self.left[0].text}"

    def install(self):
        (self.bin / "keygate").symlink_to(self.variables["BUILT"])

    def url(self, port, path=""):
        return f"http://127.0.0.1:{self.port[port]}{path}"

    def take(self, language, mention):
        """The next block, which has to be the one that the test expects."""
        block = self.left.popleft()
        is_expected = block.language == language and mention in block.text
        assert is_expected, f"no test covers this block:\n{block.text}"
        ports = "|".join(map(str, PORTS))
        return re.sub(rf"\b({ports})\b", lambda port: str(self.port[int(port[0])]), block.text)

    def save(self, name, language, mention):
        (self.scratch / "unsaved").write_text(self.take(language, mention))
        (self.scratch / "unsaved").rename(self.folder / name)

    def start(self, script, port):
        server = self.enter_context(Server(script, self.variables, self.folder))
        wait_for_port(self.port[port])
        return server

    def serve(self, mention, port):
        """Runs the next block in another terminal, until its port is open."""
        return self.start(self.take("sh", mention), port)

    def serve_gateway(self, mention, ops=8082):
        gateway = self.serve(mention, ops)
        url = self.url(ops, "/readyz")
        gateway.wait_for("readiness", lambda: requests.get(url, timeout=PATIENCE).ok)
        return gateway

    def type(self, mention):
        """Runs the next block. A `text` block after it is its output, with `…` for any lines."""
        output = self.run(self.take("sh", mention))
        if self.left and self.left[0].language == "text":
            shown = self.take("text", "")
            pattern = ".*".join(map(re.escape, shown.split("…")))
            assert re.fullmatch(pattern, output, re.DOTALL), f"shown:\n{shown}\nreal:\n{output}"
        return output

    def run(self, script):
        """In the reader's one shell, where every command has to succeed."""
        source, output, errors, done = (self.scratch / name for name in ("in", "out", "err", "ok"))
        source.write_text(script)
        done.unlink(missing_ok=True)
        with suppress(BrokenPipeError):
            line = f"source '{source}' </dev/null >'{output}' 2>'{errors}'; touch '{done}'"
            print(line, file=self.shell.stdin, flush=True)
        eventually(script, lambda: done.exists() or self.shell.poll() is not None)
        assert done.exists(), f"{script}\n{output.read_text()}\n{errors.read_text()}"
        return output.read_text()

    def variable(self, name):
        return self.run(f'printf %s "${name}"')

    def status(self, method, path, headers):
        url = self.url(8080, path)
        return requests.request(method, url, headers=headers, timeout=PATIENCE).status_code
