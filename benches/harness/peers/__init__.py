"""The proxies that are compared, each proved to do the same job before it is timed."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

from ..api import FIXED_STAMPS, PROBE_PATH, SEEN, Keys
from ..client import Proxy
from ..gateway import Gateway, filled_store
from ..lab import Lab
from ..process import Failure
from . import envoy, haproxy, nginx
from .site import Site


def keygate(lab: Lab, site: Site, binary: Path | None = None) -> Proxy:
    store = filled_store(lab, site.upstream, site.keys)
    env = {"KEYGATE_LOG_ACCESS": str(site.logs).lower()}
    return Gateway(lab, store, site.upstream, secure=site.tls, env=env, binary=binary)


def other_keygate(lab: Lab, site: Site) -> Proxy:
    if not lab.options.against:
        raise Failure(f"{OTHER} needs --against")
    return keygate(lab, site, lab.options.against)


OTHER = "keygate-other"
PEERS: dict[str, Callable[[Lab, Site], Proxy]] = {
    "keygate": keygate,
    OTHER: other_keygate,
    "nginx-map": nginx.static_map,
    "haproxy": haproxy.digest_map,
    "envoy": envoy.api_key_auth,
    "nginx-plain": nginx.plain,
    "nginx-auth-request": nginx.auth_request,
}
ONE_OF_EACH = ["keygate", "nginx-map", "haproxy", "envoy"]
BASELINE = "nginx-map"


def chosen(lab: Lab, default: Sequence[str]) -> Sequence[str]:
    usual = [name for name in default if name != OTHER]
    return lab.options.peers or (usual + [OTHER] if lab.options.against else usual)


def start(lab: Lab, name: str, site: Site) -> Proxy:
    proxy = PEERS[name](lab, site)
    with closing(proxy.client()) as client:
        answer = client.expect(200, site.keys.secret(0), PROBE_PATH)
        if name != "nginx-plain":
            client.expect(401, Keys(1).secret(0))
    seen = dict(zip(SEEN, answer.split("\n"), strict=True))
    expected = FIXED_STAMPS | {"X-Keygate-Tenant-Id": site.keys.tenant(0), "Authorization": ""}
    for header, value in seen.items():
        if value != expected[header] if header in expected else not value:
            raise Failure(f"{name} sent the upstream `{header}: {value}`")
    return proxy
