"""What every proxy in a comparison is set up to do."""

from dataclasses import dataclass

from ..api import Keys


@dataclass(frozen=True)
class Site:
    upstream: int
    keys: Keys
    tls: bool = False
    # Only keygate and nginx follow this.
    logs: bool = False
    # nginx allocates for this many at start, so it is no higher than the workload needs.
    connections: int = 1024
