"""keygate beside other proxies."""

from collections.abc import Callable, Sequence
from functools import partial

from .. import peers
from ..api import HOT_KEYS, Keys, document
from ..client import Proxy
from ..gateway import FLUSH_SECONDS
from ..lab import Lab
from ..load import Outcome, Wrk, fixed_rate, http2
from ..peers import nginx
from ..peers.site import Site
from ..results import Table
from ..rounds import SHORT_TURN, Contender, compete, count_system_calls


def get(lab: Lab) -> list[Table]:
    """A small GET with 1,000 hot keys, beside every peer."""
    return compare(lab, "Small GET", names=list(peers.PEERS))


def tls(lab: Lab) -> list[Table]:
    """The same over TLS 1.3."""
    return compare(lab, "Small GET over TLS", secure=True)


def h2(lab: Lab) -> list[Table]:
    """The same over HTTP/2 and TLS 1.3."""
    return compare(lab, "Small GET over HTTP/2 and TLS", secure=True, load=http2)


def post(lab: Lab) -> list[Table]:
    """A POST of 1 KiB of JSON, which keygate alone checks and stamps."""
    return compare(lab, "POST of 1 KiB of JSON", body=document(1024))


def latency(lab: Lab) -> list[Table]:
    """p50 and p99 of a small GET at a fixed rate."""
    title = f"Small GET at {lab.options.rate:,} requests a second"
    # A percentile depends on how long one watches, so the turns are of equal length.
    names = ["keygate", peers.BASELINE]
    return compare(lab, title, names=names, load=fixed_rate, peer_seconds=FLUSH_SECONDS)


def compare(
    lab: Lab,
    title: str,
    *,
    names: Sequence[str] = peers.ONE_OF_EACH,
    secure: bool = False,
    body: str | None = None,
    load: Callable[[Lab, Proxy, Keys, int], Outcome] | None = None,
    peer_seconds: int = SHORT_TURN,
) -> list[Table]:
    site = Site(nginx.upstream(lab), Keys(lab.count(HOT_KEYS)), secure)
    contenders = []
    for name in peers.chosen(lab, names):
        proxy = peers.start(lab, name, site)
        seconds = FLUSH_SECONDS if name.startswith("keygate") else peer_seconds
        timed = partial(load, lab, proxy, site.keys) if load else None
        contenders.append(Contender(name, Wrk(lab, proxy, site.keys, body), seconds, timed))

    table = Table(title, peers.BASELINE)
    compete(lab, table, contenders)
    count_system_calls(lab, table, contenders)
    return [table]
