"""nginx: as the upstream, and as three kinds of peer."""

import json
from collections.abc import Callable

from .. import tls
from ..api import (
    FIXED_STAMPS,
    PROBE_PATH,
    SDK_ANSWER_HEADERS,
    SEEN,
    SIZED,
    SLOW_PATH,
    Keys,
    document,
)
from ..client import Proxy
from ..lab import LOAD_CORE, PROXY_CORE, Lab
from ..process import Process, free_port
from .site import Site

# As near as nginx comes to a line of keygate's access log.
LOGGED = {
    "timestamp": "$time_iso8601",
    "request_id": "req_$msec-$connection-$connection_requests",
    "client": "$remote_addr",
    "method": "$request_method",
    "path": "$uri",
    "status": "$status",
    "tenant_id": "$tenant",
    "key_id": "$key",
    "duration": "$request_time",
}


def upstream(lab: Lab) -> int:
    """Starts the API behind the proxies, and gives its port."""
    port = free_port()
    seen = "\\n".join("$http_" + name.lower().replace("-", "_") for name in SEEN)
    more = " ".join(f'add_header {name} "{value}";' for name, value in SDK_ANSWER_HEADERS.items())
    files = {path: lab.write("answer.json", document(size)) for path, size in SIZED.items()}
    sized = "\n".join(f"location = {path} {{ alias {to}; {more} }}" for path, to in files.items())
    server = f"""
        server {{
            listen 127.0.0.1:{port} backlog=4096;
            default_type application/json;
            sendfile on;
            tcp_nopush on;
            etag off;
            max_ranges 0;
            open_file_cache max=16;
            {sized}
            large_client_header_buffers 4 64k;
            location / {{ return 200 '{{"id":"evt_1","object":"event","status":"accepted"}}'; }}
            location = {PROBE_PATH} {{ return 200 "{seen}"; }}
            location = {SLOW_PATH} {{ limit_rate 1; return 200 "{{}}"; }}
        }}"""
    start(lab, LOAD_CORE, port, server, 4096)
    return port


def plain(lab: Lab, site: Site) -> Proxy:
    return proxy(lab, site, key=site.keys.peer_id(0), tenant=site.keys.tenant(0))


def static_map(lab: Lab, site: Site) -> Proxy:
    return proxy(lab, site, http=maps(site.keys), check='if ($key = "") { return 401; }')


def auth_request(lab: Lab, site: Site) -> Proxy:
    """The service that it asks is another nginx, on the load's core and not charged to it."""
    port = free_port()
    service = f"""
        {maps(site.keys)}
        server {{
            listen 127.0.0.1:{port} backlog=4096;
            if ($key = "") {{ return 401; }}
            add_header Key $key;
            add_header Tenant $tenant;
            return 204;
        }}"""
    start(lab, LOAD_CORE, port, service, site.connections)
    check = """
        auth_request /auth;
        auth_request_set $key $upstream_http_key;
        auth_request_set $tenant $upstream_http_tenant;"""
    location = """
        location = /auth {
            internal;
            proxy_pass http://auth;
            proxy_pass_request_body off;
            proxy_set_header Content-Length "";
            proxy_set_header Connection "";
        }"""
    return proxy(lab, site, http=pool("auth", port), server=location, check=check)


def proxy(
    lab: Lab,
    site: Site,
    *,
    http: str = "",
    server: str = "",
    check: str = "",
    key: str = "$key",
    tenant: str = "$tenant",
) -> Proxy:
    port = free_port()
    if site.tls:
        pem = tls.identity(lab)
        server += f"ssl_certificate {pem}; ssl_certificate_key {pem}; ssl_protocols TLSv1.3;"
    if site.logs:
        http += f"log_format access escape=json '{json.dumps(LOGGED, separators=(',', ':'))}';"
        server += f"access_log {lab.path('access.log')} access buffer=64k flush=1s;"
    # Unique too, and cheaper than `$request_id`, which asks OpenSSL for random bytes.
    request_id = "req_$msec-$connection-$connection_requests"
    headers = FIXED_STAMPS | {
        "X-Keygate-Key-Id": key,
        "X-Keygate-Tenant-Id": tenant,
        "X-Request-Id": request_id,
        "X-Forwarded-For": "$remote_addr",
        "X-Forwarded-Proto": "$scheme",
        "X-Forwarded-Host": "$http_host",
        "Authorization": "",
        "Connection": "",
    }
    stamps = "\n".join(f'proxy_set_header {name} "{value}";' for name, value in headers.items())
    http += f"""
        {pool("api", site.upstream)}
        proxy_http_version 1.1;
        proxy_buffering off;
        proxy_buffer_size 64k;
        proxy_buffers 8 64k;
        proxy_headers_hash_bucket_size 128;
        server {{
            listen 127.0.0.1:{port} backlog=4096 {"ssl http2" if site.tls else ""};
            {server}
            location / {{
                {check}
                {stamps}
                add_header X-Request-Id {request_id};
                proxy_pass http://api;
            }}
        }}"""
    return Proxy(start(lab, PROXY_CORE, port, http, site.connections), port, site.tls)


def pool(name: str, port: int) -> str:
    keep = "keepalive 1024; keepalive_requests 1000000000;"
    return f"upstream {name} {{ server 127.0.0.1:{port}; {keep} }}"


def maps(keys: Keys) -> str:
    def table(variable: str, value: Callable[[int], str]) -> str:
        rows = "\n".join(f'"Bearer {keys.secret(n)}" {value(n)};' for n in range(keys.count))
        return f"map $http_authorization {variable} {{ {rows} }}"

    sizes = "map_hash_bucket_size 256; map_hash_max_size 8192;"
    return sizes + table("$key", keys.peer_id) + table("$tenant", keys.tenant)


def start(lab: Lab, cores: set[int], port: int, http: str, connections: int) -> Process:
    """Without a master, the one process is the worker, and all of nginx is measured."""
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    config = f"""
        daemon off;
        master_process off;
        pid {lab.path("nginx.pid")};
        error_log stderr error;
        events {{ worker_connections {connections}; }}
        http {{
            {" ".join(f"{kind}_temp_path {lab.path(kind)};" for kind in kinds)}
            access_log off;
            server_tokens off;
            keepalive_requests 1000000000;
            {http}
        }}"""
    process = lab.spawn(["nginx", "-e", "stderr", "-c", lab.write("nginx.conf", config)], cores)
    process.await_port(port)
    return process
