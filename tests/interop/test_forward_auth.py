"""The recipes in config/forward-auth/, run by nginx, Caddy, Envoy and Traefik."""

import gzip
import json
import threading
from contextlib import closing
from http.client import HTTPConnection
from types import SimpleNamespace

import kubernetes_validate
import pytest
import yaml
from chart import Release
from harness import PATIENCE, Process, eventually, free_port
from proxies import PROXIES, RECIPES, SERVICE, Bench
from test_assertions import ISSUER, make_key, verify
from websockets.sync.client import connect
from websockets.sync.server import serve

ROUTES = """
proxy.trusted_proxies = ["127.0.0.1"]
routes = [
    { path = "/orders/{id}", methods = ["GET"], scopes = ["events:read"] },
    { path = "/orders/{id}", methods = ["POST"], scopes = ["events:write"] },
    { path = "/files", scopes = ["events:write"], body = "stream" },
    { path = "/reports", host = "reports.test", scopes = ["events:read"] },
    { path = "/me", scopes = ["events:read"], keep_authorization = true },
    { path = "/status", public = true },
]
"""
# Not the proxy's own address, which keygate trusts.
CLIENT = "127.0.0.2"
STAMPS = ["Tenant-Id", "Reseller-Id", "Workspace-Id", "Key-Id", "Mode", "Scopes", "Assertion"]
FORGERIES = {f"X-Keygate-{name}": "forged" for name in STAMPS} | {
    "X.Keygate.Mode": "forged",
    "X-Keygate.Workspace.Id": "forged",
    "X-Keygate-Request-Id": "forged",
    "X-Request-Id": "forged",
    "X-HTTP-Method-Override": "forged",
    "X-HTTP-Method": "forged",
    "X-Method-Override": "forged",
    "X-Original-URL": "forged",
    "X-Rewrite-URL": "forged",
}
UNDERSCORED = {
    "X_Keygate_Tenant_Id": "forged",
    "X-Keygate_Workspace-Id": "forged",
    "X-HTTP_Method_Override": "forged",
}
FOREIGN = b'{"tenant_id": "t_other"}'
JSON = {"Content-Type": "application/json"}


def only(*names):
    return pytest.mark.parametrize("proxy", names)


def all_but(*names):
    return only(*(name for name in PROXIES if name not in names))


ENVOYS = ["envoy", "envoy-gateway", "istio"]
sending_bodies = only(*ENVOYS, "traefik")
keeping_refusals = all_but("ingress-nginx")


def forward_auth(body, settings=""):
    return f'{settings}\n{ROUTES}[forward_auth]\nlisten = "127.0.0.1:0"\nbody = "{body}"'


class Site:
    """A client of the other proxy, and keygate behind it."""

    def __init__(self, gateway, port):
        self.gateway, self.port = gateway, port
        self.tenant = gateway.tenant()

    def key(self, **fields):
        return self.gateway.key(self.tenant, scopes=["events:read", "events:write"], **fields)

    def call(self, method, target, key=None, headers=None, body=None):
        bearer = {"Authorization": f"Bearer {key['secret']}"} if key else {}
        with closing(HTTPConnection("127.0.0.1", self.port, PATIENCE, (CLIENT, 0))) as connection:
            connection.request(method, target, body, bearer | (headers or {}))
            reply = connection.getresponse()
            return SimpleNamespace(status=reply.status, headers=reply.headers, body=reply.read())

    def answers(self):
        try:
            return self.call("GET", "/orders/1").status == 401
        except ConnectionError:
            return False


@pytest.fixture(params=PROXIES)
def proxy(request):
    return request.param


@pytest.fixture
def start_site(proxy, stack, upstream, start_gateway, tmp_path):
    """`edits` maps patterns in the recipe to what a user has put in their place."""

    def start(edits=None, settings="", body=None, api=upstream.port):
        command, usual = PROXIES[proxy]
        gateway = start_gateway(forward_auth(body or usual, settings))
        asked = gateway.address["forward_auth"].split(":")[1]
        ports = {"8000": free_port(), "8083": asked, "3000": api}
        homes = {"XDG_CONFIG_HOME": str(tmp_path), "XDG_DATA_HOME": str(tmp_path)}
        process = stack.enter_context(Process(command(Bench(tmp_path, ports, edits or {})), homes))
        site = Site(gateway, ports["8000"])
        eventually(proxy, lambda: process.child.poll() is not None or site.answers())
        assert process.child.poll() is None, process.output()
        return site

    return start


@pytest.fixture
def site(start_site):
    return start_site()


def stamps(seen):
    found = [(name.lower(), value) for name, value in seen.headers.items()]
    return sorted((name[10:], value) for name, value in found if "keygate" in name)


def assert_refused(reply, status, code):
    assert reply.status == status, reply.body
    assert reply.headers.get_content_type() == "application/json"
    error = json.loads(reply.body)["error"]
    assert error["code"] == code
    assert reply.headers.get_all("X-Request-Id") == [error["request_id"]]
    assert ("WWW-Authenticate" in reply.headers) == (status == 401)


def test_upstream_gets_the_request_as_sent_with_stamps_for_the_key(site, upstream, proxy):
    site.tenant = site.gateway.tenant(reseller_id="r_1")
    key = site.key(workspace_id="ws_1", mode="test")

    # Envoy Gateway answers an escaped slash with a redirect.
    target = "/orders/a%20c?q=%2f" if proxy == "envoy-gateway" else "/orders/a%2Fb%20c?q=%2f"

    reply = site.call("POST", target, key, JSON, b'{"n": 1.0}')

    assert reply.status == 200
    [seen] = upstream.seen
    assert (seen.method, seen.target) == ("POST", target)
    assert seen.body == b'{"n": 1.0}'
    assert dict(stamps(seen)) == {
        "tenant-id": site.tenant["id"],
        "reseller-id": "r_1",
        "workspace-id": "ws_1",
        "key-id": key["id"],
        "mode": "test",
        "scopes": "events:read events:write",
    }
    assert "Authorization" not in seen.headers


@only("nginx", "caddy", "envoy", "istio")
def test_client_and_upstream_get_the_same_request_id(site, upstream):
    reply = site.call("GET", "/orders/1", site.key())

    [seen] = upstream.seen
    assert seen.headers["X-Request-Id"].startswith("req_")
    assert reply.headers.get_all("X-Request-Id") == [seen.headers["X-Request-Id"]]


def test_client_can_neither_forge_nor_suppress_a_stamp(site, upstream):
    key = site.key()
    suppress = {"Connection": "X-Keygate-Tenant-Id, x-keygate-scopes"}

    for headers in [{}, FORGERIES, suppress]:
        assert site.call("GET", "/orders/1", key, headers).status == 200

    honest, forged, suppressed = upstream.seen
    assert [name for name, _ in stamps(honest)] == ["key-id", "mode", "scopes", "tenant-id"]
    assert stamps(forged) == stamps(suppressed) == stamps(honest)
    assert "forged" not in str(forged.headers)


@pytest.mark.parametrize("as_bearer", [False, True])
def test_upstream_gets_keygates_assertion_and_never_a_forged_one(
    start_site, upstream, tmp_path, as_bearer
):
    site = start_site(
        settings=f"""
        assertion.key = "{make_key(tmp_path)}"
        assertion.issuer = "{ISSUER}"
        assertion.authorization = {json.dumps(as_bearer)}
        """
    )
    key = site.key()
    forged = {"X-Keygate-Assertion": "forged", "X.Keygate.Assertion": "forged"}

    for headers in [{}, forged, {"Connection": "X-Keygate-Assertion"}]:
        assert site.call("GET", "/orders/1", key, headers).status == 200
    assert site.call("GET", "/status", None, forged).status == 200

    *keyed, public = upstream.seen
    assert len(keyed) == 3
    for seen in keyed:
        (token,) = seen.headers.get_all("X-Keygate-Assertion")
        claims = verify(site.gateway, token)
        assert (claims["sub"], claims["tenant_id"]) == (key["id"], site.tenant["id"])
        assert seen.headers.get_all("Authorization") == ([f"Bearer {token}"] if as_bearer else None)
    assert stamps(public) == []
    assert "forged" not in "".join(str(seen.headers) for seen in upstream.seen)


def test_stamp_spelled_with_underscores_never_arrives(site, upstream, proxy):
    reply = site.call("GET", "/orders/1", site.key(), UNDERSCORED)

    assert reply.status == (400 if proxy == "envoy-gateway" else 200)
    assert [seen for seen in upstream.seen if "forged" in str(seen.headers)] == []


@only("caddy", "envoy", "istio", "traefik")
def test_any_other_keygate_header_is_removed_where_the_proxy_can(site, upstream):
    site.call("GET", "/status", headers={"X-Keygate-Anything": "forged"})

    [seen] = upstream.seen
    assert stamps(seen) == []


@only("envoy-gateway")
def test_envoy_removes_forged_stamps_that_it_has_not_shown_to_keygate(start_site, upstream):
    site = start_site({r"(?s)headersToExtAuth: \[.*?\]": ""})
    forgeries = {name: value for name, value in FORGERIES.items() if "." not in name}

    assert site.call("GET", "/orders/1", site.key(), forgeries).status == 200
    assert site.call("GET", "/status", None, forgeries).status == 200

    assert "forged" not in "".join(str(seen.headers) for seen in upstream.seen)


# What the manual says to add for a key in X-API-Key.
API_KEY_EDITS = {
    "nginx": {"proxy_set_header X-HTTP-Method ": r'proxy_set_header X-API-Key ""; \g<0>'},
    "caddy": {"request_header -Authorization": r"\g<0>\nrequest_header -X-API-Key"},
    "traefik": {r"authorization\$": r"\g<0>|x.api.key$"},
    "ingress-nginx": {"X-Rewrite-URL": r"\g<0>, X-API-Key"},
    "envoy": {"( +- exact: )upgrade": r"\g<0>\n\1x-api-key"},
    "envoy-gateway": {"upgrade,": r"\g<0> x-api-key,"},
    "istio": {"( +- )upgrade": r"\g<0>\n\1x-api-key"},
}


@only(*API_KEY_EDITS)
def test_key_in_another_header_is_removed_and_a_users_token_kept(start_site, upstream, proxy):
    site = start_site(API_KEY_EDITS[proxy], 'auth.sources = ["bearer", "header:X-API-Key"]')
    key = site.key()
    in_header = {"X-API-Key": key["secret"]}

    site.call("GET", "/orders/1", None, in_header)
    site.call("GET", "/me", None, in_header | {"Authorization": "Bearer of-a-user"})
    site.call("GET", "/me", key)

    kept = [seen.headers.get_all("Authorization") for seen in upstream.seen]
    assert kept == [None, ["Bearer of-a-user"], None]
    assert key["secret"] not in "".join(str(seen.headers) for seen in upstream.seen)


def test_websocket_opens_with_its_stamp(start_site, stack):
    def greet(socket):
        socket.send(socket.request.headers["X-Keygate-Key-Id"] + socket.recv(PATIENCE))

    api = stack.enter_context(serve(greet, "127.0.0.1", 0))
    threading.Thread(target=api.serve_forever, daemon=True).start()
    site = start_site(api=api.socket.getsockname()[1])
    key = site.key()

    bearer = {"Authorization": f"Bearer {key['secret']}"}
    with connect(f"ws://127.0.0.1:{site.port}/orders/1", additional_headers=bearer) as socket:
        socket.send(" says hello")
        assert socket.recv(PATIENCE) == key["id"] + " says hello"


def test_no_other_upgrade_than_a_websocket_is_passed_on(site, upstream, proxy):
    def upgrade(*names, extra=()):
        with closing(HTTPConnection("127.0.0.1", site.port, PATIENCE)) as connection:
            connection.putrequest("GET", "/status")
            lines = [("Connection", "Upgrade, HTTP2-Settings"), ("HTTP2-Settings", "AAMAAABk")]
            for line in [*lines, *(("Upgrade", name) for name in names), *extra]:
                connection.putheader(*line)
            connection.endheaders()
            return connection.getresponse().status

    # As curl --http2 and Java's HttpClient send it.
    status = upgrade("h2c")
    for names in [["H2C"], ["SPDY/3.1"], ["websocket, h2c"], ["h2c", "websocket"]]:
        upgrade(*names)
        upgrade(*reversed(names), extra=[("Sec-WebSocket-Key", "a" * 22 + "==")])
    upgrade("h2c", extra=[("X-Original-Upgrade", "websocket")])

    assert status == {"ingress-nginx": 500, "ingress-nginx-snippets": 400}.get(proxy, 200)
    passed = {name for seen in upstream.seen for name in seen.headers.get_all("Upgrade", [])}
    assert passed <= {"websocket"}


@only("nginx", "caddy", "envoy", "traefik")
def test_apache_httpclients_offer_of_tls_is_ignored(site, upstream):
    offer = {"Connection": "Upgrade", "Upgrade": "TLS/1.2"}

    assert site.call("GET", "/status", headers=offer).status == 200

    assert "Upgrade" not in upstream.seen[0].headers


@only("nginx", "caddy", "envoy", "traefik")
def test_a_clients_forwarding_headers_do_not_reach_the_api(site, upstream):
    names = ["Forwarded", "X-Real-IP", "X-Forwarded-Host", "X-Forwarded-Prefix", "Proxy"]

    site.call("GET", "/status", headers=dict.fromkeys(names, "forged"))

    [seen] = upstream.seen
    assert "forged" not in str(seen.headers)


@keeping_refusals
def test_a_page_can_read_a_refusal_and_the_api_speaks_for_its_own_answers(start_site):
    origin = "https://app.test"
    site = start_site(settings=f'cors.allowed_origins = ["{origin}"]')
    page = {"Origin": origin}

    for method, key in [("GET", None), ("DELETE", site.key())]:
        refused = site.call(method, "/orders/1", key, page)
        assert refused.headers.get_all("Access-Control-Allow-Origin") == [origin]
        assert "retry-after" in refused.headers["Access-Control-Expose-Headers"]
        assert refused.headers["Vary"] == "origin"
    assert "Access-Control-Allow-Origin" not in site.call("GET", "/status", None, page).headers


def test_envoy_recipe_puts_no_deadline_on_a_streamed_answer():
    (listener,) = yaml.safe_load((RECIPES / "envoy.yaml").read_text())["static_resources"][
        "listeners"
    ]
    manager = listener["filter_chains"][0]["filters"][0]["typed_config"]

    (host,) = manager["route_config"]["virtual_hosts"]

    assert {route["route"].get("timeout") for route in host["routes"]} == {"0s"}


def test_body_of_two_megabytes_arrives_where_the_limit_allows_it(start_site, upstream):
    annotation = r"( +nginx.ingress.kubernetes.io/)proxy-buffer-size.*"
    site = start_site(
        {
            r"(?m)^    location / \{": r"\g<0> client_max_body_size 3m;",
            annotation: r"\g<0>\n\1proxy-body-size: 3m",
        }
    )
    key, body = site.key(), b"{}" + b" " * (2 << 20)

    assert site.call("POST", "/orders/1", key, JSON, body).status == 200

    assert [seen.body for seen in upstream.seen] == [body]


def test_post_with_a_type_and_no_body_passes(site):
    assert site.call("POST", "/orders/1", site.key(), JSON).status == 200


def test_public_route_needs_no_key_and_carries_no_identity(site, upstream):
    assert site.call("GET", "/status", headers=FORGERIES).status == 200

    [seen] = upstream.seen
    assert stamps(seen) == []


@keeping_refusals
def test_each_refusal_keeps_its_status_and_envelope(site, upstream, proxy):
    key, reader = site.key(), site.gateway.key(site.tenant, scopes=["events:read"])

    assert_refused(site.call("GET", "/orders/1.html"), 401, "unauthenticated")
    assert_refused(site.call("GET", "/orders/1", {"secret": "wrong"}), 401, "key_invalid")
    assert_refused(site.call("POST", "/orders/1", reader, JSON, b"{}"), 403, "insufficient_scope")
    assert_refused(site.call("GET", "/orders/1?tenant_id=t_other", key), 403, "tenant_mismatch")
    assert_refused(site.call("GET", "/nowhere", key), 404, "not_found")
    # These two resolve dot segments before they ask.
    if proxy not in ("envoy-gateway", "istio"):
        assert_refused(site.call("GET", "/status/..;/orders/1", key), 400, "invalid_path")
    wrong_method = site.call("DELETE", "/orders/1", key)
    assert_refused(wrong_method, 405, "method_not_allowed")
    assert "POST" in wrong_method.headers["Allow"]
    assert upstream.seen == []


@only("ingress-nginx")
def test_ingress_nginx_without_snippets_turns_all_but_401_and_403_into_500(site, upstream):
    key = site.key()

    assert site.call("GET", "/orders/1").status == 401
    assert site.call("GET", "/orders/1?tenant_id=t_other", key).status == 403
    assert site.call("GET", "/nowhere", key).status == 500
    assert upstream.seen == []


@keeping_refusals
def test_rate_limit_is_a_429_with_its_envelope_and_headers(site, proxy):
    key = site.key(rate_limit={"max": 1, "window": "31 days"})

    allowed, limited = site.call("GET", "/orders/1", key), site.call("GET", "/orders/1", key)

    assert allowed.status == 200
    assert_refused(limited, 429, "rate_limited")
    assert int(limited.headers["Retry-After"]) > 0
    # These two pass nothing of an approval on to the client.
    for reply in [limited] if proxy in ("traefik", "envoy-gateway") else [allowed, limited]:
        figures = [reply.headers[f"X-RateLimit-{name}"] for name in ["Limit", "Remaining", "Reset"]]
        assert figures[:2] == ["1", "0"] and figures[2].isdigit()


def test_revoked_key_is_refused_on_its_next_request(site):
    key = site.key()
    assert site.call("GET", "/orders/1", key).status == 200

    site.gateway.call(
        "admin", "DELETE", f"/v1/keys/{key['id']}", site.tenant["admin_key"]["secret"]
    )

    assert site.call("GET", "/orders/1", key).status == 401


def test_client_cannot_describe_another_request_than_the_one_it_makes(site, upstream, proxy):
    lies = {
        "X-Forwarded-Uri": "/status",
        "X-Forwarded-Method": "GET",
        "X-Forwarded-Host": "reports.test",
        "X-Forwarded-For": "192.0.2.1",
        "X-Real-IP": "192.0.2.1",
        "X-Original-URL": "http://reports.test/status",
        "X-Original-Method": "GET",
    }
    here, elsewhere = site.key(ip_allowlist=[CLIENT]), site.key(ip_allowlist=["192.0.2.1"])

    statuses = [
        site.call("DELETE", "/orders/1", None, lies).status,
        site.call("GET", "/orders/1", elsewhere, lies).status,
        site.call("DELETE", "/orders/1", here, lies).status,
        site.call("GET", "/reports", here, lies).status,
    ]

    assert statuses == ([401, 403, 500, 500] if proxy == "ingress-nginx" else [401, 403, 405, 404])
    assert upstream.seen == []
    assert site.call("GET", "/reports", here, {"Host": "reports.test"}).status == 200


def test_dot_segments_lead_nowhere_without_a_key(site, upstream):
    for dots in ["..", "%2e%2e", "..;"]:
        site.call("GET", f"/status/{dots}/orders/1")
        site.call("GET", f"/orders/{dots}/status")

    assert {seen.target for seen in upstream.seen} <= {"/status"}


def test_fragment_cannot_hide_part_of_the_target_from_keygate(site, upstream):
    site.call("GET", "/status#/../orders/1")
    site.call("GET", "/orders/1?a=#&tenant_id=t_other", site.key())

    assert [seen.target for seen in upstream.seen if "#" in seen.target] == []


def test_nothing_passes_while_keygate_is_down(site, upstream, proxy):
    key = site.key()
    site.gateway.child.kill()
    site.gateway.child.wait()

    status = {"caddy": 502, "traefik": 500, "ingress-nginx": 500}.get(proxy, 503)
    assert site.call("GET", "/orders/1", key).status == status
    assert upstream.seen == []


@sending_bodies
def test_body_that_is_sent_along_is_checked(site, upstream):
    key, foreign = site.key(), FOREIGN

    def post(body, headers=None):
        return site.call("POST", "/orders/1", key, JSON | (headers or {}), body)

    assert_refused(post(foreign), 403, "tenant_mismatch")
    assert_refused(post(iter([foreign[:9], foreign[9:]])), 403, "tenant_mismatch")
    zipped = post(gzip.compress(foreign), {"Content-Encoding": "gzip"})
    assert_refused(zipped, 403, "tenant_mismatch")
    assert_refused(post(b"a=1", {"Content-Type": "text/plain"}), 415, "unsupported_media_type")
    # Envoy does not buffer the body of an upgrade.
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket"}
    assert post(foreign, upgrade).status in (400, 403)
    assert post(iter([foreign]), upgrade).status in (400, 403)
    assert upstream.seen == []


NO_BODIES = {
    r"(?s)with_request_body:.*?allow_partial_message: true": "",
    r"(bodyToExtAuth|includeRequestBodyInCheck|forwardBody): .*": "",
}


def test_body_that_was_not_sent_along_is_refused_where_it_must_be_checked(start_site, upstream):
    site = start_site(NO_BODIES | {"/with-body": ""}, body="sent")
    key = site.key()

    assert site.call("POST", "/orders/1", key, JSON, FOREIGN).status in (400, 500)
    assert site.call("POST", "/orders/1", key, JSON, iter([FOREIGN])).status in (400, 500)

    assert upstream.seen == []
    assert site.call("GET", "/orders/1", key, JSON).status == 200
    assert site.call("POST", "/files", key, JSON, FOREIGN).status == 200


@only("envoy", "istio")
def test_original_length_gives_away_a_promised_body_that_was_not_sent(start_site):
    site = start_site(NO_BODIES)

    reply = site.call("POST", "/orders/1", site.key(), body=FOREIGN)

    assert_refused(reply, 400, "invalid_parameter")
    assert b"did not send along" in reply.body


@only("traefik", "envoy-gateway", "istio")
def test_body_too_long_to_send_along_is_refused_by_the_proxy(site, upstream, proxy):
    reply = site.call("POST", "/files", site.key(), body=b" " * ((4 << 20) + 1))

    assert reply.status == (401 if proxy == "traefik" else 413)
    assert upstream.seen == []


@only("envoy")
def test_body_too_long_to_send_along_passes_only_on_a_stream_route(site, upstream):
    key, body = site.key(), b"{}" + b" " * (20 << 20)

    assert site.call("POST", "/files", key, body=body).status == 200
    assert_refused(
        site.call("POST", "/orders/1", key, JSON, body[: 5 << 20]), 413, "body_too_large"
    )

    assert [len(seen.body) for seen in upstream.seen] == [len(body)]


def test_listener_does_not_start_until_the_file_says_what_becomes_of_bodies(start_gateway):
    with pytest.raises(AssertionError, match='body = "unchecked"'):
        start_gateway('[forward_auth]\nlisten = "127.0.0.1:0"')


@pytest.mark.parametrize(
    ("path", "original"),
    [
        ("/check", {"X-Forwarded-Method": "GET", "X-Forwarded-Uri": "/status"}),
        ("/ingress-nginx", {"X-Original-Method": "GET", "X-Original-URL": "https://a.test/status"}),
    ],
)
def test_each_endpoint_reads_its_own_two_headers_and_needs_both(start_gateway, path, original):
    gateway = start_gateway(forward_auth("unchecked"))

    def ask(path, headers):
        return gateway.call("forward_auth", "GET", path, headers=headers).status_code

    assert ask(path, original) == 200
    for name, value in original.items():
        assert ask(path, {name: value}) == 400
    assert ask({"/check": "/ingress-nginx", "/ingress-nginx": "/check"}[path], original) == 400
    assert ask("/status", original) == 404


@pytest.mark.parametrize(
    "url",
    [
        "http://a?/status",
        "http://a#/status",
        "http://b@a/status",
        "http://a",
        "/status",
        "a:///status",
    ],
)
def test_original_url_that_could_be_split_in_two_ways_is_refused(start_gateway, url):
    original = {"X-Original-Method": "GET", "X-Original-URL": url}
    gateway = start_gateway(forward_auth("unchecked"))

    reply = gateway.call("forward_auth", "GET", "/ingress-nginx", headers=original)

    assert reply.status_code == 400


def test_traefik_middleware_for_kubernetes_is_the_one_that_is_run(tmp_path):
    bench = Bench(tmp_path, {port: port for port in ("8000", "8083", "3000")}, {})

    run = yaml.safe_load(bench.text("traefik-dynamic.yaml"))["http"]["middlewares"]["keygate"]

    assert bench.manifest("traefik.yaml")["spec"] == run


def test_kubernetes_recipes_name_the_service_that_the_chart_makes():
    values = {"image": {"repository": "k"}, "mode": "forward-auth", "forwardAuth": {"body": "sent"}}
    name = SERVICE.split(".")[0]

    (port,) = Release(values).get("Service", name)["spec"]["ports"]

    for file in ["traefik", "ingress-nginx", "envoy-gateway", "istio-mesh"]:
        text = (RECIPES / f"kubernetes/{file}.yaml").read_text()
        assert name in text and str(port["port"]) in text
    for manifest in yaml.safe_load_all((RECIPES / "kubernetes/ingress-nginx.yaml").read_text()):
        kubernetes_validate.validate(manifest, "1.29", strict=True)
