"""The API behind every proxy: its keys, its requests, and the stamps that it expects."""

import json
import secrets
from dataclasses import dataclass, field

HOT_KEYS = 1000
PATH = "/v1/events/evt_1"
# The upstream answers here with the headers in SEEN, one a line.
PROBE_PATH = "/v1/events/probe"
# And here at a byte a second.
SLOW_PATH = "/v1/events/slow"
# And at these, with so many bytes.
SIZED = {"/v1/events/2k": 2**11, "/v1/events/64k": 2**16, "/v1/events/1m": 2**20}
SDK_REQUEST_HEADERS = {
    "Accept": "application/json",
    "Accept-Encoding": "gzip, deflate, br",
    "Accept-Language": "en-US,en;q=0.9",
    "User-Agent": "fibric-python/2.14.0 (CPython 3.12.4; Linux x86_64)",
    "X-Client-Lang": "python",
    "X-Client-Package-Version": "2.14.0",
    "X-Client-OS": "Linux",
    "X-Client-Arch": "x64",
    "X-Client-Runtime": "CPython",
    "X-Client-Runtime-Version": "3.12.4",
    "X-Client-Retry-Count": "0",
    "Traceparent": "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01",
}
SDK_ANSWER_HEADERS = {
    "Cache-Control": "private, no-store",
    "Vary": "Accept-Encoding",
    "Strict-Transport-Security": "max-age=31536000; includeSubDomains",
    "X-Content-Type-Options": "nosniff",
    "X-Api-Version": "2026-01-15",
}

RESELLER, WORKSPACE = "r_bench", "ws_bench"
SCOPES = ["events:read", "events:write"]
# The same for every key, so the peers need no lookup for them.
FIXED_STAMPS = {
    "X-Keygate-Reseller-Id": RESELLER,
    "X-Keygate-Workspace-Id": WORKSPACE,
    "X-Keygate-Mode": "live",
    "X-Keygate-Scopes": " ".join(SCOPES),
}
SEEN = [
    *FIXED_STAMPS,
    "X-Keygate-Tenant-Id",
    "X-Keygate-Key-Id",
    "X-Request-Id",
    "X-Forwarded-For",
    "X-Forwarded-Proto",
    "X-Forwarded-Host",
    "Authorization",
]


@dataclass(frozen=True)
class Keys:
    """Secrets as long as real ones: a random prefix, then a number that wrk can count through."""

    count: int
    prefix: str = field(default_factory=lambda: f"sk_live_{secrets.token_hex(16)}")
    per_tenant: int = 1000

    def secret(self, number: int) -> str:
        return f"{self.prefix}{number:08d}"

    def tenant(self, number: int) -> str:
        return f"t_{self.prefix[-12:]}{number // self.per_tenant:08d}"

    def peer_id(self, number: int) -> str:
        """What a peer stamps in place of the id that keygate makes."""
        return f"key_{number:020d}"


def document(size: int, **last: str) -> str:
    """An event of exactly `size` bytes, mostly small nested objects, that ends with `last`."""
    item = {"sku": "A-1042", "title": 'Desk lamp, 12" arm', "quantity": 2, "price": 34.5}
    item |= {"gift": False, "tags": ["home", "light"]}

    def render(items: int, note: str) -> str:
        event = {"type": "order.created", "payload": {"items": [item] * items}, "note": note}
        return json.dumps(event | last, separators=(",", ":"))

    each = len(render(2, "")) - len(render(1, ""))
    items, spare = divmod(size - len(render(1, "")), each)
    return render(items + 1, "x" * spare)
