"""keygate beside nginx on the kinds of traffic that a gateway really gets."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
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

ROUNDS, TURN = 11, 1
SMALL, MEDIUM, LARGE = SIZED
MEAN = "Geometric mean"


@dataclass(frozen=True)
class Case:
    title: str
    # What differs from a small GET on 64 connections.
    wrk: dict[str, Any] = field(default_factory=dict)
    logs: bool = False
    # These use TLS, and are left out of the mean.
    secure_load: Callable[[Lab, Proxy, Keys, int], Outcome] | None = None


def kept_alive(lab: Lab, proxy: Proxy, keys: Keys, seconds: int) -> Outcome:
    return Wrk(lab, proxy, keys).run(seconds)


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
    "tls": Case("Small GET over TLS", secure_load=kept_alive),
    "h2": Case("Small GET over HTTP/2 and TLS", secure_load=http2),
    "handshake": Case("A full TLS handshake for each request", secure_load=handshakes),
}


def traffic(lab: Lab) -> list[Table]:
    """CPU per request beside nginx, on eleven kinds of traffic and three with TLS."""
    cases = [CASES[name] for name in lab.options.cases or CASES]
    names = list(dict.fromkeys([*peers.chosen(lab, ["keygate"]), peers.BASELINE]))
    plain = Site(nginx.upstream(lab), Keys(lab.count(HOT_KEYS)), connections=4096)
    proxies: dict[tuple[str, Site], Proxy] = {}
    turns: dict[tuple[str, str], tuple[Proxy, Callable[[int], Outcome]]] = {}
    for case in cases:
        site = replace(plain, tls=bool(case.secure_load), logs=case.logs)
        for name in names:
            if (name, site) not in proxies:
                proxies[name, site] = peers.start(lab, name, site)
                Wrk(lab, proxies[name, site], site.keys).use_every_key()
            proxy = proxies[name, site]
            load: Callable[[int], Outcome] = replace(Wrk(lab, proxy, site.keys), **case.wrk).run
            if case.secure_load:
                load = partial(case.secure_load, lab, proxy, site.keys)
            turns[case.title, name] = proxy, load

    table = Table("CPU µs per request, and each round's ratio to nginx", sideways=True)
    for number in lab.rounds(ROUNDS):
        say(f"  round {number + 1}")
        # Nobody is always first.
        order = names[number % len(names) :] + names[: number % len(names)]
        for case in cases:
            costs = {name: cost(*turns[case.title, name], lab.seconds(TURN)) for name in order}
            table.add(case.title, {name: costs[name] for name in names})
            ratios = {ratio_of(name): costs[name] / costs[peers.BASELINE] for name in names}
            del ratios[ratio_of(peers.BASELINE)]
            table.add(case.title, ratios)

    averaged = [table.samples[case.title] for case in cases if not case.secure_load]
    for ratio in ratios if averaged else ():
        table.add(MEAN, {ratio: geometric_mean(median(case[ratio]) for case in averaged)})
    for (title, name), (proxy, load) in turns.items():
        calls = perf.system_calls(lab, proxy.process, partial(load, TURN)).get(perf.TOTAL)
        table.add(title, {f"{name}, system calls": calls} if calls else {})
    if lab.options.profile:
        proxy, load = turns[cases[0].title, names[0]]
        perf.profile(proxy.process, lab.options.profile, partial(load, 5 * TURN))
    return [table]


def ratio_of(name: str) -> str:
    return f"{name} to nginx"


def cost(proxy: Proxy, load: Callable[[int], Outcome], seconds: int) -> float:
    before = proxy.process.cpu()
    requests = load(seconds).requests
    return (proxy.process.cpu() - before).total / requests * 1e6
