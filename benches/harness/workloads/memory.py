"""Resident memory: at rest, for each connection, and over time."""

import time
from statistics import median

from .. import peers
from ..api import HOT_KEYS, Keys
from ..gateway import Gateway, create_key, filled_store
from ..lab import Lab
from ..load import Wrk
from ..peers import nginx
from ..peers.site import Site
from ..process import say
from ..results import MIB, Table

CHURN_PER_SECOND = 20
PERIODS = 10


def memory(lab: Lab) -> list[Table]:
    """Memory when idle, and for each of 10,000 idle connections."""
    count = lab.count(10_000)
    # nginx starts closing idle connections when fifteen sixteenths are in use.
    room = count + count // 8 + 64
    site = Site(nginx.upstream(lab), Keys(lab.count(HOT_KEYS)), connections=room)
    token = site.keys.secret(0)

    table = Table(f"Memory, and {count:,} idle connections", peers.BASELINE)
    for _ in lab.rounds():
        for name in peers.chosen(lab, peers.ONE_OF_EACH):
            proxy = peers.start(lab, name, site)
            idle = proxy.process.memory()
            clients = proxy.hold(count, token)
            held = proxy.process.memory()
            figures = {
                "idle MiB": idle / MIB,
                "with the connections, MiB": held / MIB,
                "KiB/connection": (held - idle) / count / 1024,
            }
            table.add(name, figures)
            # The oldest would be the first to have been dropped.
            clients[0].expect(200, token)
            proxy.process.kill()
            for client in clients:
                client.close()
    return [table]


def soak(lab: Lab) -> list[Table]:
    """Memory over ten minutes of full load, while keys are made, used and revoked."""
    keys, seconds = Keys(lab.count(HOT_KEYS)), lab.seconds(600)
    upstream = nginx.upstream(lab)
    gateway = Gateway(lab, filled_store(lab, upstream, keys), upstream)
    tenant, operator, client = keys.tenant(0), gateway.operator(), gateway.client()

    def live_and_die() -> None:
        key = create_key(operator, tenant)
        client.expect(200, key["secret"])
        operator.call("DELETE", f"/v1/keys/{key['id']}", tenant)
        client.expect(401, key["secret"])

    wrk = Wrk(lab, gateway, keys)
    running, started, revoked = wrk.start(seconds), time.monotonic(), 0
    table = Table(f"{seconds} s of load, with keys made and revoked")
    for period in range(1, PERIODS + 1):
        end, resident = seconds * period / PERIODS, list[int]()
        while not resident or time.monotonic() < started + end:
            live_and_die()
            revoked += 1
            resident.append(gateway.process.memory())
            time.sleep(max(started + revoked / CHURN_PER_SECOND - time.monotonic(), 0))
        figures = {
            "resident MiB": median(resident) / MIB,
            "keys revoked": revoked,
            "keys cached": gateway.metric("cache_keys"),
            "requests": gateway.metric("requests_total"),
        }
        say(f"  {end:g} s: {figures['resident MiB']:.1f} MiB")
        table.add(f"{end:g} s", figures)
    wrk.finish(running)
    return [table]
