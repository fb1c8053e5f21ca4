"""Starts the recipes in config/forward-auth/ in real programs.

No Kubernetes controller runs here. Each function for one stands in for it: it turns the recipe into
the configuration that the controller gives its proxy, with the controller's defaults, as read from
the source files that it names.
"""

import json
import re
from urllib.parse import urlsplit

import yaml
from harness import ROOT

RECIPES = ROOT / "config/forward-auth"
SERVICE = "keygate-forward-auth.keygate.svc.cluster.local"
EXTENSIONS = "type.googleapis.com/envoy.extensions.filters"


class Bench:
    """A folder for one proxy's files. `edits` are a user's changes to the recipe."""

    def __init__(self, folder, ports, edits):
        self.folder, self.ports, self.edits = folder, ports, edits

    def text(self, name):
        text = (RECIPES / name).read_text()
        for pattern, replacement in self.edits.items():
            text = re.sub(pattern, replacement, text)
        text = re.sub(r"\b(8000|8083|3000)\b", lambda port: str(self.ports[port[0]]), text)
        return text.replace(SERVICE, "127.0.0.1")

    def manifests(self, name):
        return list(yaml.safe_load_all(self.text(f"kubernetes/{name}")))

    def manifest(self, name):
        return self.manifests(name)[0]

    def write(self, name, text):
        (self.folder / name).write_text(text)
        return self.folder / name

    def copy(self, name):
        return self.write(name, self.text(name))


def run_nginx(bench, site):
    folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    paths = "".join(f"{name}_temp_path {name};" for name in folders)
    main = "daemon off; master_process off; pid nginx.pid; events {}"
    main += f"http {{ access_log off; {paths} include {site}; }}"
    return ["nginx", "-e", "stderr", "-p", bench.folder, "-c", bench.write("main.conf", main)]


def run_envoy(file):
    return ["envoy", "-c", file, "--concurrency", "1", "--disable-hot-restart", "-l", "warn"]


def run_traefik(bench, file):
    listen = f"--entrypoints.web.address=127.0.0.1:{bench.ports['8000']}"
    offline = ["--global.checknewversion=false", "--global.sendanonymoususage=false"]
    return ["traefik", listen, f"--providers.file.filename={file}", *offline]


def nginx(bench):
    return run_nginx(bench, bench.copy("nginx.conf"))


def caddy(bench):
    return ["caddy", "run", "--config", bench.copy("Caddyfile")]


def envoy(bench):
    return run_envoy(bench.copy("envoy.yaml"))


def traefik(bench):
    return run_traefik(bench, bench.copy("traefik-dynamic.yaml"))


def ingress_nginx(bench, patches=()):
    """After kubernetes/ingress-nginx: rootfs/etc/nginx/template/nginx.tmpl."""
    annotations = {}
    for name in ["ingress-nginx.yaml", *patches]:
        given = bench.manifest(name)["metadata"]["annotations"].items()
        annotations |= {
            key.removeprefix("nginx.ingress.kubernetes.io/"): text for key, text in given
        }
    copies = ""
    for at, name in enumerate(map(str.strip, annotations.pop("auth-response-headers").split(","))):
        copies += f"auth_request_set $copy{at} $upstream_http_{name.lower().replace('-', '_')};"
        copies += f"proxy_set_header '{name}' $copy{at};"
    buffer = annotations.pop("proxy-buffer-size", "4k")
    both = f"""
        client_max_body_size {annotations.pop("proxy-body-size", "1m")};
        proxy_buffering off; proxy_buffer_size {buffer}; proxy_buffers 4 {buffer};
        proxy_http_version 1.1;
        proxy_set_header X-Request-ID $request_id;
        proxy_set_header X-Real-IP $remote_addr;
        proxy_set_header X-Forwarded-For $remote_addr;
    """
    url = annotations.pop("auth-url")
    _, added = bench.manifests("ingress-nginx.yaml")
    assert annotations.pop("auth-proxy-set-headers") == "{namespace}/{name}".format(
        **added["metadata"]
    )
    added = "".join(f"proxy_set_header '{name}' '{text}';" for name, text in added["data"].items())
    site = f"""
        map $http_upgrade $connection_upgrade {{ default upgrade; "" ""; }}
        server {{
            listen 127.0.0.1:{bench.ports["8000"]};
            {annotations.pop("server-snippet", "")}
            location = /_external-auth {{
                internal;
                {both}
                proxy_pass_request_body off;
                proxy_set_header Content-Length "";
                proxy_set_header X-Forwarded-Proto "";
                proxy_set_header Host {urlsplit(url).hostname};
                proxy_set_header X-Original-URL $scheme://$http_host$request_uri;
                proxy_set_header X-Original-Method $request_method;
                proxy_set_header X-Sent-From nginx-ingress-controller;
                proxy_set_header X-Auth-Request-Redirect $request_uri;
                {added}
                set $target {url};
                proxy_pass $target;
            }}
            location / {{
                auth_request /_external-auth;
                {copies}
                {both}
                proxy_set_header Host $http_host;
                proxy_set_header Upgrade $http_upgrade;
                proxy_set_header Connection $connection_upgrade;
                proxy_set_header X-Forwarded-Host $http_host;
                proxy_set_header X-Forwarded-Proto $scheme;
                {annotations.pop("configuration-snippet", "")}
                proxy_pass http://127.0.0.1:{bench.ports["3000"]};
            }}
        }}
    """
    assert annotations == {}, "annotations that are not translated"
    return run_nginx(bench, bench.write("site.conf", site))


def ingress_nginx_with_snippets(bench):
    return ingress_nginx(bench, ["ingress-nginx-refusals.yaml"])


def managed_envoy(bench, check, service, manager, buffer=None):
    """Envoy with an ext_authz filter. Both controllers normalise paths and allow WebSockets."""

    def address(port):
        return {"socket_address": {"address": "127.0.0.1", "port_value": int(bench.ports[port])}}

    def cluster(name, port):
        endpoints = [{"lb_endpoints": [{"endpoint": {"address": address(port)}}]}]
        return {"name": name, "load_assignment": {"cluster_name": name, "endpoints": endpoints}}

    def extension(kind, name, message, settings):
        typed = {"@type": f"{EXTENSIONS}.{kind}.{name}.v3.{message}"} | settings
        return {"name": f"envoy.filters.{kind}.{name}", "typed_config": typed}

    service["server_uri"] |= {"uri": "http://keygate", "cluster": "keygate"}
    route = {"match": {"prefix": "/"}, "route": {"cluster": "api"}}
    manager |= {
        "stat_prefix": "http",
        "use_remote_address": True,
        "normalize_path": True,
        "upgrade_configs": [{"upgrade_type": "websocket"}],
        "route_config": {"virtual_hosts": [{"name": "api", "domains": ["*"], "routes": [route]}]},
        "http_filters": [
            extension("http", "ext_authz", "ExtAuthz", check | {"http_service": service}),
            extension("http", "router", "Router", {}),
        ],
    }
    manager = extension("network", "http_connection_manager", "HttpConnectionManager", manager)
    listener = {"address": address("8000"), "filter_chains": [{"filters": [manager]}]}
    listener["per_connection_buffer_limit_bytes"] = buffer
    clusters = [cluster("keygate", "8083"), cluster("api", "3000")]
    whole = {"static_resources": {"listeners": [listener], "clusters": clusters}}
    return run_envoy(bench.write("envoy.json", json.dumps(whole)))


def envoy_gateway(bench):
    """After envoyproxy/gateway: internal/xds/translator/extauth.go and listener.go."""

    def exactly(names):
        return names and {"patterns": [{"exact": name, "ignore_case": True} for name in names]}

    policy = bench.manifest("envoy-gateway.yaml")["spec"]["extAuth"]
    http, body = policy.pop("http"), policy.pop("bodyToExtAuth", None)
    check = {
        "status_on_error": {"code": policy.pop("statusOnError")},
        "allowed_headers": exactly(policy.pop("headersToExtAuth", None)),
        "with_request_body": body and {"max_request_bytes": body["maxRequestBytes"]},
    }
    service = {
        "server_uri": {"timeout": "10s"},
        "path_prefix": http["path"],
        "authorization_response": {"allowed_upstream_headers": exactly(http["headersToBackend"])},
    }
    manager = {
        "merge_slashes": True,
        "path_with_escaped_slashes_action": "UNESCAPE_AND_REDIRECT",
        "common_http_protocol_options": {"headers_with_underscores_action": "REJECT_REQUEST"},
    }
    assert policy == {}, "fields that are not translated"
    return managed_envoy(bench, check, service, manager, buffer=32 << 10)


def istio(bench):
    """An ingress gateway, after istio/istio: pilot/pkg/security/authz/builder/extauthz.go."""

    def matching(field):
        patterns = [
            {
                "prefix" if name.endswith("*") else "exact": name.removesuffix("*"),
                "ignore_case": True,
            }
            for name in provider.pop(field)
        ]
        return {"patterns": patterns}

    (provider,) = bench.manifest("istio-mesh.yaml")["meshConfig"]["extensionProviders"]
    assert bench.manifest("istio.yaml")["spec"]["provider"]["name"] == provider["name"]
    provider = provider["envoyExtAuthzHttp"]
    body = provider.pop("includeRequestBodyInCheck", None)
    added = provider.pop("includeAdditionalHeadersInCheck").items()
    check = {
        "status_on_error": {"code": int(provider.pop("statusOnError"))},
        "with_request_body": body and {"max_request_bytes": body["maxRequestBytes"]},
        "allowed_headers": matching("includeRequestHeadersInCheck"),
    }
    service = {
        "server_uri": {"timeout": provider.pop("timeout")},
        "path_prefix": provider.pop("pathPrefix"),
        "authorization_request": {
            "headers_to_add": [{"key": key, "value": value} for key, value in added]
        },
        "authorization_response": {
            "allowed_upstream_headers": matching("headersToUpstreamOnAllow"),
            "allowed_client_headers_on_success": matching("headersToDownstreamOnAllow"),
        },
    }
    assert set(provider) == {"service", "port"}, "fields that are not translated"
    return managed_envoy(bench, check, service, {})


# How each is started, and its forward_auth.body.
PROXIES = {
    "nginx": (nginx, "unchecked"),
    "caddy": (caddy, "unchecked"),
    "envoy": (envoy, "sent"),
    "traefik": (traefik, "sent"),
    "ingress-nginx": (ingress_nginx, "unchecked"),
    "ingress-nginx-snippets": (ingress_nginx_with_snippets, "unchecked"),
    "envoy-gateway": (envoy_gateway, "sent"),
    "istio": (istio, "sent"),
}
