"""keygate beside nginx on the kinds of traffic that a gateway really gets."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from statistics import geometric_mean, median
from typing import Any

from .. import peers, perf
from ..api import HOT_KEYS, SDK_REQUEST_HEADERS, SIZED, Keys, document
from ..client import Proxy
from ..lab import Lab
from ..load import Outcome, Wrk, handshakes, http2
from ..peers import nginx
from ..peers.site import Site
from ..process import say
from ..results import Table
from ..slices import alternate, rotated

ROUNDS, TURN = 11, 1
SMALL, MEDIUM, LARGE = SIZED
MEAN = "Geometric mean"


@dataclass(frozen=True)
class Case:
    title: str
    # What differs from a small GET on 64 connections.
    wrk: dict[str, Any] = field(default_factory=dict)
    logs: bool = False
    # These are left out of the mean.
    tls: bool = False
    # In place of wrk. It cannot be paused, so it takes whole turns.
    h2load: Callable[[Lab, Proxy, Keys, int], Outcome] | None = None

    def load(self, wrk: Wrk, seconds: int) -> Outcome:
        if self.h2load:
            return self.h2load(wrk.lab, wrk.proxy, wrk.keys, seconds)
        return wrk.run(seconds)

    def costs(self, loads: dict[str, Wrk], seconds: int) -> dict[str, float]:
        """CPU µs per request."""
        if not self.h2load:
            return alternate(loads, seconds)
        costs = {}
        for name, wrk in loads.items():
            before = wrk.proxy.process.cpu()
            requests = self.load(wrk, seconds).requests
            costs[name] = (wrk.proxy.process.cpu() - before).total / requests * 1e6
        return costs


CASES = {
    "get": Case("Small GET"),
    "post": Case("POST of 1 KiB", {"body": document(1024)}),
    "sdk": Case("An SDK's request", {"path": SMALL, "headers": SDK_REQUEST_HEADERS}),
    "one": Case("One connection", {"connections": 1}),
    "many": Case("1,000 connections", {"connections": 1000}),
    "large": Case("1 MiB answers", {"path": LARGE, "connections": 16}),
    "close": Case("A new connection for each request", {"headers": {"Connection": "close"}}),
    "escape": Case("An id with an escape", {"path": "/v1/events/ana%40example.com"}),
    "refused": Case("Refusals of ten unknown keys", {"keys": Keys(10), "statuses": "401"}),
    "medium": Case("64 KiB answers", {"path": MEDIUM}),
    "logged": Case("Small GET with the access log on", logs=True),
    "tls": Case("Small GET over TLS", tls=True),
    "h2": Case("Small GET over HTTP/2 and TLS", tls=True, h2load=http2),
    "handshake": Case("A full TLS handshake for each request", tls=True, h2load=handshakes),
}


def traffic(lab: Lab) -> list[Table]:
    """CPU per request beside nginx, on eleven kinds of traffic and three with TLS."""
    cases = [CASES[name] for name in lab.options.cases or CASES]
    names = list(dict.fromkeys([*peers.chosen(lab, ["keygate"]), peers.BASELINE]))
    plain = Site(nginx.upstream(lab), Keys(lab.count(HOT_KEYS)), connections=4096)
    proxies: dict[tuple[str, Site], Proxy] = {}
    loads: dict[tuple[str, str], Wrk] = {}
    for case in cases:
        site = replace(plain, tls=case.tls, logs=case.logs)
        for name in names:
            if (name, site) not in proxies:
                proxies[name, site] = peers.start(lab, name, site)
                Wrk(lab, proxies[name, site], site.keys).use_every_key()
            loads[case.title, name] = replace(Wrk(lab, proxies[name, site], site.keys), **case.wrk)

    table = Table("CPU µs per request, and each round's ratio to nginx", sideways=True)
    for number in lab.rounds(ROUNDS):
        say(f"  round {number + 1}")
        for case in cases:
            order = {name: loads[case.title, name] for name in rotated(names, number)}
            costs = case.costs(order, lab.seconds(TURN))
            table.add(case.title, {name: costs[name] for name in names})
            ratios = {ratio_of(name): costs[name] / costs[peers.BASELINE] for name in names}
            del ratios[ratio_of(peers.BASELINE)]
            table.add(case.title, ratios)

    averaged = [table.samples[case.title] for case in cases if not case.tls]
    for ratio in ratios if averaged else ():
        table.add(MEAN, {ratio: geometric_mean(median(case[ratio]) for case in averaged)})
    for case, name in product(cases, names):
        wrk = loads[case.title, name]
        calls = perf.system_calls(lab, wrk.proxy.process, partial(case.load, wrk, TURN))
        table.add(case.title, {f"{name}, system calls": calls[perf.TOTAL]} if calls else {})
    if lab.options.profile:
        wrk = loads[cases[0].title, names[0]]
        perf.profile(wrk.proxy.process, lab.options.profile, partial(cases[0].load, wrk, 5 * TURN))
    return [table]


def ratio_of(name: str) -> str:
    return f"{name} to nginx"
