"""Admin calls in a small tenant and in a very large one."""

import time
from collections.abc import Callable
from datetime import date, timedelta
from functools import partial
from statistics import median

from ..api import Keys
from ..client import Operator
from ..gateway import Gateway, create_key, importer
from ..lab import Lab
from ..load import Wrk
from ..peers import nginx
from ..process import Failure
from ..redis import Redis
from ..results import Table

PAGE = 20
CALLS = 30
LISTS = [
    "/v1/keys",
    "/v1/keys?status=active",
    "/v1/keys?status=revoked",
    "/v1/keys?status=expired",
    "/v1/keys?status=rotating",
    "/v1/keys?mode=test",
    "/v1/keys?type=restricted",
    "/v1/keys?status=active&mode=test&type=restricted",
    "/v1/keys/dormant?days=90",
    "/v1/keys/dormant?days=200",
]
Calls = dict[str, Callable[[], object]]


def admin(lab: Lab) -> list[Table]:
    """A create, lists, search and usage, with 1,000 and 100,000 keys in one tenant."""
    upstream = nginx.upstream(lab)
    stores: dict[str, Callable[[], str]] = {
        "Redis": lambda: Redis(lab).url,
        "the embedded store": lambda: str(lab.path("store")),
    }
    tables = []
    for kind, new_store in stores.items():
        sizes = [lab.count(size, least=2 * PAGE) for size in (1000, 100_000)]
        tenants = {f"{n:,} keys": prepare(lab, new_store(), upstream, n) for n in sizes}
        table = Table(f"Admin calls on {kind}, ms", next(iter(tenants)))
        for _ in lab.rounds(5):
            for column, calls in tenants.items():
                table.add(column, {name: time_of(call) for name, call in calls.items()})
        tables.append(table)
    return tables


def prepare(lab: Lab, store: str, upstream: int, size: int) -> Calls:
    bulk = Keys(size, per_tenant=size)
    with importer(lab, store, upstream) as setup:
        populate(setup, bulk)

    gateway, tenant = Gateway(lab, store, upstream), bulk.tenant(0)
    used = Wrk(lab, gateway, bulk).use_every_key().requests
    operator = gateway.operator()

    def is_flushed() -> bool:
        time.sleep(1)
        return bool(operator.call("GET", "/operator/usage", None)["totals"]["requests"] >= used)

    while not is_flushed():
        if gateway.metric('usage_flushes_total{outcome="error"}') > 3:
            raise gateway.process.failure("cannot write its usage")
    cursor = operator.call("GET", "/v1/keys", tenant)["next_cursor"]
    # It would time out while the next tenant is filled; the next call opens it again.
    operator.close()
    name = bulk.secret(5)[-20:]
    paths = {path: path for path in LISTS} | {
        "/v1/keys?cursor=…": f"/v1/keys?cursor={cursor}",
        "/v1/keys?q=A-COMMON-WORD": f"/v1/keys?q={name[:10]}",
    }
    calls: Calls = {"POST /v1/keys": partial(create_key, operator, tenant)}
    calls |= {name: partial(full_page, operator, tenant, to) for name, to in paths.items()}
    return calls | {
        "/v1/keys?q=ONE-NAME": partial(some, operator, tenant, f"/v1/keys?q={name}"),
        "/v1/keys/usage": partial(some, operator, tenant, "/v1/keys/usage"),
        "/operator/usage": partial(some, operator, None, "/operator/usage"),
    }


def populate(gateway: Gateway, bulk: Keys) -> None:
    """Fills a tenant. The keys that filters pick are few and old, where a scan finds them last."""
    tenant = bulk.tenant(0)
    gateway.add_tenant(tenant)

    def add_few(**fields: object) -> list[str]:
        mode = str(fields.get("mode", "live"))
        tokens = [Keys(1).secret(0).replace("live", mode) for _ in range(PAGE)]
        keys = gateway.import_keys(
            tenant, tokens, {"created_at": days_ago(300), "last_used_at": days_ago(300), **fields}
        )
        return [f"/v1/keys/{key['id']}" for key in keys]

    add_few(mode="test", type="restricted")
    add_few(expires_at=days_ago(1))
    to_revoke, to_rotate = add_few(), add_few()
    # These are never used, so they stay dormant.
    add_few(created_at=days_ago(100), last_used_at=days_ago(100))
    gateway.import_all(bulk, {"created_at": days_ago(100), "last_used_at": days_ago(100)})

    operator = gateway.operator()
    for revoked, rotated in zip(to_revoke, to_rotate, strict=True):
        operator.call("DELETE", revoked, tenant)
        operator.call("POST", f"{rotated}/rotate", tenant, {"grace_period": "24h"})


def full_page(operator: Operator, tenant: str, path: str) -> None:
    if len(operator.call("GET", path, tenant)["data"]) != PAGE:
        raise Failure(f"{path} did not give a full page")


def some(operator: Operator, tenant: str | None, path: str) -> None:
    if not operator.call("GET", path, tenant)["data"]:
        raise Failure(f"{path} gave nothing")


def time_of(call: Callable[[], object]) -> float:
    times = []
    for _ in range(CALLS):
        started = time.perf_counter()
        call()
        times.append((time.perf_counter() - started) * 1e3)
    return median(times)


def days_ago(days: int) -> str:
    return f"{date.today() - timedelta(days)}T00:00:00Z"
