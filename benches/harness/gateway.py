"""keygate, with its default settings unless a workload names others."""

import json
import secrets
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from . import tls
from .api import RESELLER, SCOPES, WORKSPACE, Keys
from .client import Client, Operator, Proxy
from .lab import PROXY_CORE, Lab
from .process import Failure, Process, say
from .redis import Redis

OPERATOR_TOKEN = secrets.token_hex(16)
FLUSH_SECONDS = 10
IMPORT_BATCH = 1000
KEY_FIELDS: dict[str, object] = {"scopes": SCOPES, "workspace_id": WORKSPACE}


class Gateway(Proxy):
    def __init__(
        self,
        lab: Lab,
        store: str,
        upstream: int,
        *,
        secure: bool = False,
        workers: int = 1,
        cores: set[int] = PROXY_CORE,
        env: dict[str, str] | None = None,
        binary: Path | None = None,
    ) -> None:
        settings = {"KEYGATE_OPERATOR_TOKEN": OPERATOR_TOKEN, "KEYGATE_LOG_FORMAT": "json"}
        if secure:
            pem = str(tls.identity(lab))
            settings |= {"KEYGATE_PROXY_TLS_CERT": pem, "KEYGATE_PROXY_TLS_KEY": pem}
        command = [binary or lab.options.binary, "serve"]
        command += ["--store", store, "--upstream", f"http://127.0.0.1:{upstream}"]
        command += ["--workers", str(workers), "--listen", "0"]
        command += ["--admin-listen", "0", "--ops-listen", "0"]

        started = time.perf_counter()
        process = lab.spawn(command, cores, settings | (env or {}))
        process.await_that(lambda: len(listeners(process)) == 3, "listen")
        self.ports = listeners(process)
        super().__init__(process, self.ports["proxy"], secure)
        process.await_that(lambda: self.ask_ops("/readyz")[0] == 200, "become ready")
        self.startup_seconds = time.perf_counter() - started

    def ask_ops(self, path: str) -> tuple[int, str]:
        with closing(Client(self.ports["ops"])) as client:
            return client.send("GET", path, {})

    def series(self, name: str) -> list[float]:
        """The values of every series that starts with `keygate_` and `name`."""
        lines = self.ask_ops("/metrics")[1].splitlines()
        return [float(line.split()[-1]) for line in lines if line.startswith(f"keygate_{name}")]

    def metric(self, name: str) -> float:
        return sum(self.series(name))

    def operator(self) -> Operator:
        return Operator(self.ports["admin"], OPERATOR_TOKEN)

    def add_tenant(self, tenant: str) -> str:
        """Gives the secret of its admin key."""
        body = {"id": tenant, "name": tenant, "reseller_id": RESELLER}
        made = self.operator().call("POST", "/operator/tenants", None, body)
        return str(made["admin_key"]["secret"])

    def load(self, keys: Keys, **fields: object) -> None:
        """Makes the keys' tenants, and imports the keys."""
        for first in range(0, keys.count, keys.per_tenant):
            self.add_tenant(keys.tenant(first))
        self.import_all(keys, fields)

    def import_all(self, keys: Keys, fields: dict[str, object]) -> None:
        for first in range(0, keys.count, IMPORT_BATCH):
            if first and first % 100_000 == 0:
                say(f"  imported {first:,} of {keys.count:,} keys")
            numbers = range(first, min(first + IMPORT_BATCH, keys.count))
            self.import_keys(keys.tenant(first), [keys.secret(n) for n in numbers], fields)

    def import_keys(self, tenant: str, tokens: list[str], fields: dict[str, object]) -> list[Any]:
        rows = [{"name": token[-20:], "secret": token} | KEY_FIELDS | fields for token in tokens]
        results = self.operator().call("POST", "/v1/keys/import", tenant, {"keys": rows})["data"]
        for result in results:
            if result["status"] != "created":
                raise Failure(f"a key was not imported: {result}")
        return [result["key"] for result in results]


def filled_store(lab: Lab, upstream: int, *sets: Keys) -> str:
    """The URL of a new Redis that holds these keys."""
    url = Redis(lab).url
    with importer(lab, url, upstream) as gateway:
        for keys in sets:
            gateway.load(keys)
    return url


@contextmanager
def importer(
    lab: Lab, store: str, upstream: int, env: dict[str, str] | None = None
) -> Iterator[Gateway]:
    """A gateway to fill a store with, so that the one measured has no import in its heap."""
    # An import into a new Redis waits out one lease.
    settings = {"KEYGATE_STORE_LEASE": "1s", "KEYGATE_STORE_TIMEOUT": "30s"}
    gateway = Gateway(lab, store, upstream, env=settings | (env or {}))
    yield gateway
    gateway.process.stop()


def create_key(operator: Operator, tenant: str) -> Any:
    return operator.call("POST", "/v1/keys", tenant, {"name": secrets.token_hex(8)} | KEY_FIELDS)


def listeners(process: Process) -> dict[str, int]:
    whole_lines = process.log.read_text().split("\n")[:-1]
    entries = [json.loads(line) for line in whole_lines if '"listening"' in line]
    return {entry["listener"]: int(entry["address"].rpartition(":")[2]) for entry in entries}
