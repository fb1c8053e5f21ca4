"""Load, from wrk and h2load. An unexpected status or a socket error is a failure."""

import json
import time
from dataclasses import dataclass, field
from pathlib import Path

from . import tls
from .api import PATH, Keys
from .client import Proxy
from .lab import LOAD_CORE, Lab
from .process import Failure, Process, say
from .results import percentile

CONNECTIONS = 64
SCRIPT = Path(__file__).with_name("requests.lua")
# Longer than any load that ends by a count or a signal.
OPEN_ENDED = 900
NO_KEYS = Keys(0)
H2LOAD_TLS = [f"--tls13-ciphers={tls.CIPHER}", "--groups=X25519"]
HANDSHAKES_PER_SECOND = 640


@dataclass(frozen=True)
class Outcome:
    requests: int
    seconds: float
    p50_us: float
    p99_us: float

    @property
    def rate(self) -> float:
        return self.requests / self.seconds


@dataclass(frozen=True)
class Wrk:
    """HTTP/1.1 with keep-alive, as fast as the proxy answers, each request with a random key."""

    lab: Lab
    proxy: Proxy
    keys: Keys
    body: str | None = None
    statuses: str = "200"
    connections: int = CONNECTIONS
    path: str = PATH
    headers: dict[str, str] = field(default_factory=dict)

    def run(self, seconds: int) -> Outcome:
        return self.finish(self.start(seconds))

    def use_every_key(self) -> Outcome:
        # Some more than the keys, so that the last of them is answered and not only sent.
        quota = max(self.keys.count, 1000) + 2 * self.connections
        outcome = self.finish(self.start(OPEN_ENDED, quota))
        if outcome.requests < quota:
            raise Failure(f"only {outcome.requests} of {quota} requests were answered")
        return outcome

    def start(self, seconds: int, quota: int = 0) -> Process:
        path = "/v1/events" if self.body else self.path
        command: list[object] = ["wrk", "-t1", f"-c{self.connections}", f"-d{seconds}"]
        command += [f"-H{name}: {value}" for name, value in self.headers.items()]
        command += ["--timeout", "10s", "-s", SCRIPT, self.proxy.url(path), "--"]
        command += [self.keys.prefix, self.keys.count, quota, self.statuses]
        command += [self.body] if self.body else []
        return self.lab.spawn(command, LOAD_CORE, tls.client_env(self.lab))

    def finish(self, wrk: Process) -> Outcome:
        summary = json.loads(wrk.output(OPEN_ENDED + 30).splitlines()[-1])
        if summary["socket_errors"] or summary["unexpected"] or not summary["requests"]:
            raise self.proxy.process.failure(f"failed under load, {summary}")
        return Outcome(summary["requests"], summary["us"] / 1e6, summary["p50"], summary["p99"])


def http2(lab: Lab, proxy: Proxy, keys: Keys, seconds: int) -> Outcome:
    """Eight connections of eight streams. h2load sends one key, so each is a process."""
    flags = ["--npn-list=h2", *H2LOAD_TLS, "-c1", "-m8", f"-D{seconds}"]
    return h2load(lab, proxy, [keys.secret(n % keys.count) for n in range(8)], flags)


def handshakes(lab: Lab, proxy: Proxy, keys: Keys, seconds: int) -> Outcome:
    """A request on each connection. wrk would resume its TLS sessions; h2load does not."""
    # By count, since h2load never stops at a set time while it is reconnecting.
    flags = ["--h1", *H2LOAD_TLS, "-c16", f"-n{HANDSHAKES_PER_SECOND * seconds}"]
    return h2load(lab, proxy, [keys.secret(0)], [*flags, "-H", "Connection: close"])


def fixed_rate(lab: Lab, proxy: Proxy, keys: Keys, seconds: int) -> Outcome:
    """HTTP/1.1. h2load paces in steps of 10 ms, so clients start 1 ms apart, to spread out."""
    clients = max(lab.options.rate // 100, 1)
    flags = ["--h1", f"-c{clients}", "--rps=100", f"-n{clients * 100 * seconds}"]
    flags += [f"-r{max(clients // 10, 1)}", "--rate-period=1ms"]
    outcome = h2load(lab, proxy, [keys.secret(0)], flags)
    if outcome.rate < 0.9 * lab.options.rate:
        say(f"  {proxy.process.name} kept up only {outcome.rate:,.0f} requests/s: lower --rate")
    return outcome


def h2load(lab: Lab, proxy: Proxy, tokens: list[str], flags: list[str]) -> Outcome:
    started = time.perf_counter()
    clients = {}
    for token in tokens:
        log = lab.path("requests.tsv")
        command = ["h2load", *flags, f"--log-file={log}", "-H", f"Authorization: Bearer {token}"]
        clients[log] = lab.spawn([*command, proxy.url(PATH)], LOAD_CORE, tls.client_env(lab))
    for client in clients.values():
        if " 0 failed, 0 errored, 0 timeout" not in client.output(OPEN_ENDED):
            raise client.failure("saw requests fail")
    seconds = time.perf_counter() - started

    rows = [line.split("\t") for log in clients for line in log.read_text().splitlines()]
    statuses = {row[1] for row in rows}
    if statuses != {"200"}:
        raise proxy.process.failure(f"answered with the statuses {sorted(statuses)}")
    latencies = [float(row[2]) for row in rows]
    return Outcome(len(rows), seconds, percentile(latencies, 50), percentile(latencies, 99))
