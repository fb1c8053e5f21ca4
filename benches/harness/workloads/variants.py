"""keygate beside itself, with one thing changed."""

import base64
import secrets

from .. import tls
from ..api import HOT_KEYS, Keys
from ..gateway import Gateway, filled_store, importer
from ..lab import CORES, PROXY_CORE, Lab
from ..load import CONNECTIONS, Wrk
from ..peers import OTHER, nginx
from ..process import Failure
from ..redis import Redis
from ..results import Table
from ..rounds import SHORT_TURN, Contender, compete
from ..slices import compare

ROUNDS, MANY_ROUNDS = 5, 21


def workers(lab: Lab) -> list[Table]:
    """One worker and two: CPU per request, and how connections are spread."""
    upstream, keys = nginx.upstream(lab), Keys(lab.count(HOT_KEYS))
    # On a machine with two cores, the second worker shares one with the load.
    layouts = {
        "1 worker": (1, PROXY_CORE),
        "2 workers, 2 cores": (2, set(CORES[-2:])),
        "2 workers, 1 core": (2, PROXY_CORE),
    }
    contenders, spreads = [], {}
    for name, (count, cores) in layouts.items():
        store = filled_store(lab, upstream, keys)
        gateway = Gateway(lab, store, upstream, workers=count, cores=cores)
        clients = gateway.hold(CONNECTIONS, keys.secret(0))
        spreads[name] = gateway.series("worker_connections")
        for client in clients:
            client.close()
        contenders.append(Contender(name, Wrk(lab, gateway, keys), SHORT_TURN))

    table = Table("Workers", "1 worker")
    compete(lab, table, contenders, ROUNDS)
    for name, spread in spreads.items():
        table.add(name, {f"connections on worker {n}": held for n, held in enumerate(spread)})
    return [table]


def features(lab: Lab) -> list[Table]:
    """What expiry, allowlists, resources, metadata and sealing cost keys with and without them."""
    upstream, count = nginx.upstream(lab), lab.count(HOT_KEYS)
    plain, restricted = Keys(count), Keys(count)
    bare = Gateway(lab, filled_store(lab, upstream, plain), upstream)

    sealing = {"KEYGATE_SEALING_KEY": base64.b64encode(secrets.token_bytes(32)).decode()}
    store = Redis(lab).url
    with importer(lab, store, upstream, sealing) as setup:
        setup.load(plain)
        setup.load(
            restricted,
            expires_at="2099-01-01",
            ip_allowlist=["10.0.0.0/8", "2001:db8::/32", "127.0.0.1"],
            resources={"events:read": ["evt_1"]},
            metadata={"team": "billing", "owner": "ingest"},
            retrievable=True,
        )
        setup.operator().call("POST", f"/operator/tenants/{plain.tenant(0)}/totp", None)
    full = Gateway(lab, store, upstream, env=sealing)

    loads = {
        "plain keys, features unused": Wrk(lab, bare, plain),
        "plain keys, features in use": Wrk(lab, full, plain),
        "keys with the features": Wrk(lab, full, restricted),
    }
    table = Table("Lifecycle features on the hot path", next(iter(loads)))
    compete(lab, table, [Contender(name, wrk, SHORT_TURN) for name, wrk in loads.items()], ROUNDS)
    return [table]


def extras(lab: Lab) -> list[Table]:
    """What signed assertions cost, and tracing one request in a hundred."""
    upstream, keys = nginx.upstream(lab), Keys(lab.count(HOT_KEYS))
    signing = {"KEYGATE_ASSERTION_KEY": str(tls.identity(lab)), "KEYGATE_ASSERTION_ISSUER": "bench"}
    # The upstream takes any POST, so it stands for the collector.
    tracing = {
        "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{upstream}",
        "OTEL_TRACES_SAMPLER": "parentbased_traceidratio",
        "OTEL_TRACES_SAMPLER_ARG": "0.01",
        # Soon enough for a turn to pay for sending its own spans.
        "OTEL_BSP_SCHEDULE_DELAY": "250",
    }
    store = filled_store(lab, upstream, keys)
    settings = {"both off": {}, "assertions": signing, "tracing at 1%": tracing}
    gateways = {name: Gateway(lab, store, upstream, env=env) for name, env in settings.items()}
    if lab.options.against:
        gateways[OTHER] = Gateway(lab, store, upstream, binary=lab.options.against)
    if "ES256" not in gateways["assertions"].ask_ops("/.well-known/jwks.json")[1]:
        raise Failure("assertions are off")

    table = Table("Assertions and traces", "both off")
    compare(
        lab, table, {name: Wrk(lab, each, keys) for name, each in gateways.items()}, MANY_ROUNDS
    )
    if not gateways["tracing at 1%"].metric('spans_total{outcome="ok"}'):
        raise Failure("no span was sent")
    return [table]


def routes(lab: Lab) -> list[Table]:
    """A table of 1,000 routes, beside one of ten."""
    upstream, keys = nginx.upstream(lab), Keys(lab.count(HOT_KEYS))
    store, loads = filled_store(lab, upstream, keys), {}
    for count in (10, 1000):
        # Siblings at each of the request's segments, as a drafted table has.
        shapes = ["/v1/things{}/{{id}}", "/v1/events/view{}", "/v{}0/events/{{id}}"]
        paths = ["/v1/events/{id}", *(shapes[n % 3].format(n) for n in range(1, count))]
        text = "".join(f'[[routes]]\npath = "{path}"\nscopes = ["events:read"]\n' for path in paths)
        env = {"KEYGATE_CONFIG": str(lab.write("routes.toml", text))}
        loads[f"{count:,} routes"] = Wrk(lab, Gateway(lab, store, upstream, env=env), keys)
    table = Table("The size of the route table", "10 routes")
    compare(lab, table, loads, MANY_ROUNDS)
    return [table]


def limits(lab: Lab) -> list[Table]:
    """CPU and Redis calls at a limit of 100,000 a second, and for a client far past its limit."""
    upstream, redis = nginx.upstream(lab), Redis(lab)
    free, by_key, by_tenant, hammering = (Keys(1) for _ in range(4))
    limit = {"max": 100_000, "window": "1 second"}
    with importer(lab, redis.url, upstream) as setup:
        setup.load(free)
        setup.load(by_key, rate_limit=limit)
        setup.load(by_tenant)
        tenant = f"/operator/tenants/{by_tenant.tenant(0)}"
        setup.operator().call("PATCH", tenant, None, {"rate_limits": {"read": limit}})
        setup.load(hammering, rate_limit={"max": 100, "window": "1 minute"})
    gateway = Gateway(lab, redis.url, upstream)

    loads = {
        "no limit": Wrk(lab, gateway, free),
        "key limit": Wrk(lab, gateway, by_key),
        "tenant limit": Wrk(lab, gateway, by_tenant),
        "past 100 a minute": Wrk(lab, gateway, hammering, statuses="200,429"),
    }
    for name in ("key limit", "tenant limit"):
        require_limit(gateway, loads[name].keys)
    contenders = [Contender(name, wrk, SHORT_TURN, redis=redis) for name, wrk in loads.items()]
    table = Table("One busy key, limited to 100,000 requests a second", "no limit")
    compete(lab, table, contenders, ROUNDS)
    return [table]


def require_limit(gateway: Gateway, keys: Keys) -> None:
    client = gateway.client()
    client.expect(200, keys.secret(0))
    if client.last_headers.get("x-ratelimit-limit") != "100000":
        raise Failure("the limit is not in force")
