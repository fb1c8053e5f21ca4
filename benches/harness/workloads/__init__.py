"""The workloads, by name. The first line of each one's docstring is its help."""

from collections.abc import Callable

from ..lab import Lab
from ..results import Table
from . import (
    admin,
    backup,
    bodies,
    cache,
    comparisons,
    memory,
    neighbours,
    revocation,
    strangers,
    traffic,
    variants,
)

WORKLOADS: dict[str, Callable[[Lab], list[Table]]] = {
    "traffic": traffic.traffic,
    "get": comparisons.get,
    "tls": comparisons.tls,
    "h2": comparisons.h2,
    "post": comparisons.post,
    "latency": comparisons.latency,
    "body": bodies.body,
    "workers": variants.workers,
    "features": variants.features,
    "limits": variants.limits,
    "extras": variants.extras,
    "routes": variants.routes,
    "scale": cache.scale,
    "cold": cache.cold,
    "unknown": cache.unknown,
    "strangers": strangers.strangers,
    "neighbours": neighbours.neighbours,
    "revoke": revocation.revoke,
    "fleet": revocation.fleet,
    "admin": admin.admin,
    "backup": backup.backup,
    "memory": memory.memory,
    "soak": memory.soak,
}
# Those that take turns under load, one of which `--profile` can record.
PROFILED = [
    "traffic",
    "get",
    "tls",
    "h2",
    "post",
    "latency",
    "workers",
    "features",
    "limits",
    "scale",
]
