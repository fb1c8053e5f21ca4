"""curl, h2load, a WebSocket library and gRPC through keygate, in the clear and over TLS."""

import socketserver
import ssl
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from harness import PATIENCE
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect
from websockets.sync.server import serve

ROUTES = """
routes = [
    { path = "/orders", scopes = ["events:read"] },
    { path = "/shop.Orders/Refund", scopes = ["events:write"], body = "stream" },
    { path = "/shop.Orders/{method}", scopes = ["events:read"], body = "stream" },
]
"""


def run(*command):
    options = {"capture_output": True, "text": True, "timeout": PATIENCE}
    done = subprocess.run(command, check=False, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    """One file that holds a self-signed certificate and its key."""
    path = tmp_path_factory.mktemp("tls") / "tls.pem"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -keyout - -subj /CN=keygate -addext"
    path.write_text(run(*request.split(), "subjectAltName=IP:127.0.0.1"))
    return path


@pytest.fixture
def serve_bytes(stack):
    """Starts a server that reads a request's head, sends the answer and closes. Gives its port."""

    def start(answer, certificate=None):
        class Handler(socketserver.StreamRequestHandler):
            def handle(self):
                while self.rfile.readline().strip():
                    pass
                self.wfile.write(answer)

        server = stack.enter_context(socketserver.TCPServer(("127.0.0.1", 0), Handler))
        if certificate:
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            tls.load_cert_chain(certificate)
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        stack.callback(server.shutdown)
        return server.server_address[1]

    return start


class Site:
    def __init__(self, gateway, certificate):
        self.gateway, self.certificate = gateway, certificate
        self.address = gateway.address["proxy"]
        self.tenant = gateway.tenant()
        self.key = gateway.key(self.tenant, role="read_only")
        self.bearer = f"Bearer {self.key['secret']}"

    def url(self, scheme):
        return f"{scheme}{'s' if self.certificate else ''}://{self.address}/orders"

    def revoke(self):
        owner = self.tenant["admin_key"]["secret"]
        assert self.gateway.call("admin", "DELETE", f"/v1/keys/{self.key['id']}", owner).ok


@pytest.fixture(params=["clear", "tls"])
def start_site(request, start_gateway, certificate):
    pem = certificate if request.param == "tls" else None
    tls = f'proxy.tls = {{ cert = "{pem}", key = "{pem}" }}\n' if pem else ""

    def start(settings="", **variables):
        return Site(start_gateway(ROUTES + tls + settings, **variables), pem)

    return start


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_curl(start_site, upstream, version, tmp_path):
    site = start_site()
    http2 = "--http2" if site.certificate else "--http2-prior-knowledge"
    trust = ["--cacert", site.certificate] if site.certificate else []
    # Large enough for curl to ask for a 100 first.
    body = tmp_path / "body.json"
    body.write_text(f'["{"x" * (2 << 20)}"]')

    def curl(*options):
        protocol = "--http1.1" if version == "1.1" else http2
        common = ["-qsS", "--noproxy", "*", protocol, *trust, "-w", " %{http_version} %{http_code}"]
        return run("curl", *common, *options, site.url("http"))

    assert (
        curl("-H", f"Authorization: {site.bearer}", "--json", f"@{body}") == f"{{}} {version} 200"
    )
    refusal = curl()

    assert '"unauthenticated"' in refusal and refusal.endswith(f" {version} 401")
    [seen] = upstream.seen
    assert seen.body == body.read_bytes()
    assert seen.headers["X-Keygate-Tenant-Id"] == site.tenant["id"]


def test_curl_over_http2_gets_an_answer_that_comes_before_its_upload_ends(
    start_site, serve_bytes, tmp_path
):
    port = serve_bytes(b"HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno")
    site = start_site(KEYGATE_UPSTREAM=f"http://127.0.0.1:{port}")
    http2 = ["--cacert", site.certificate] if site.certificate else ["--http2-prior-knowledge"]
    body = tmp_path / "body"
    body.write_bytes(bytes(3 << 20))
    url = site.url("http").replace("/orders", "/shop.Orders/Put")
    curl = ["curl", "-qsS", "--noproxy", "*", *http2, "-w", " %{http_code}", "-T", body, url]

    for _ in range(5):
        assert run(*curl).endswith(" 401")
        assert run(*curl, "-H", f"Authorization: {site.bearer}").endswith(" 413")


@pytest.mark.parametrize(("framing", "is_whole"), [(b"", True), (b"Content-Length: 9\r\n", False)])
def test_tls_upstream_that_closes_without_notice_ends_only_a_body_with_no_length(
    start_gateway, serve_bytes, certificate, framing, is_whole
):
    port = serve_bytes(b"HTTP/1.0 200 OK\r\n" + framing + b"\r\nok", certificate)
    variables = {
        "KEYGATE_UPSTREAM": f"https://127.0.0.1:{port}",
        "KEYGATE_UPSTREAMS_DEFAULT_CA": str(certificate),
    }
    site = Site(start_gateway(ROUTES, **variables), None)
    curl = ["curl", "-qsS", "--noproxy", "*", "-H", f"Authorization: {site.bearer}"]

    done = subprocess.run(
        [*curl, site.url("http")], capture_output=True, timeout=PATIENCE, check=False
    )

    assert ((done.returncode, done.stdout) == (0, b"ok")) == is_whole, done


def test_certificate_that_no_name_leads_to_is_reported(start_gateway, certificate):
    table = f'[[proxy.tls]]\ncert = "{certificate}"\nkey = "{certificate}"\n'

    log = start_gateway(table * 2).output()

    assert "certificate 2 is never served" in log and "certificate 1" not in log


def test_curl_offering_an_h2c_upgrade_is_served_over_http1(start_gateway, upstream):
    site = Site(start_gateway(ROUTES), None)
    options = ["-qsS", "--noproxy", "*", "--http2", "-H", f"Authorization: {site.bearer}"]

    assert run("curl", *options, "-w", " %{http_version}", site.url("http")) == "{} 1.1"

    assert not {"upgrade", "http2-settings"} & {name.lower() for name in upstream.seen[0].headers}


@pytest.mark.parametrize("protocol", [["--h1"], ["-m", "8"]], ids=["http1", "http2"])
def test_h2load(start_site, upstream, protocol):
    site = start_site()
    # Python's server would otherwise drop a burst of new connections.
    upstream.server.socket.listen(128)

    load = ["-n", "400", "-c", "4", *protocol, "-H", f"Authorization: {site.bearer}"]
    report = run("h2load", *load, site.url("http"))

    assert "400 succeeded, 0 failed" in report and "400 2xx" in report, report
    assert ("Application protocol: h2" in report) == ("-m" in protocol)
    assert len(upstream.seen) == 400


@pytest.fixture
def chat(start_site, stack):
    """A site whose upstream says the caller's tenant, then echoes until it is told to leave."""

    def talk(socket):
        socket.send(socket.request.headers["X-Keygate-Tenant-Id"])
        for message in socket:
            if message == "leave":
                return socket.close(4000, "as asked")
            socket.send(message)

    server = stack.enter_context(serve(talk, "127.0.0.1", 0, subprotocols=["chat"]))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return start_site(KEYGATE_UPSTREAM=f"http://127.0.0.1:{server.socket.getsockname()[1]}")


def join(site):
    return connect(
        site.url("ws"),
        ssl=site.certificate and ssl.create_default_context(cafile=site.certificate),
        additional_headers={"Authorization": site.bearer},
        subprotocols=["chat"],
        proxy=None,
    )


def test_websocket_carries_messages_pings_and_the_closing_code(chat):
    with join(chat) as socket:
        assert (socket.subprotocol, socket.recv(PATIENCE)) == ("chat", chat.tenant["id"])
        for message in ["héllo", bytes(range(256)) * 2000]:
            socket.send(message)
            assert socket.recv(PATIENCE) == message
        assert socket.ping().wait(PATIENCE)

        socket.send("leave")

        with pytest.raises(ConnectionClosed, match="4000.*as asked"):
            socket.recv(PATIENCE)


def test_websocket_ends_with_its_key_and_cannot_be_opened_again(chat):
    with join(chat) as socket:
        socket.recv(PATIENCE)

        chat.revoke()

        with pytest.raises(ConnectionClosed):
            socket.recv(PATIENCE)
    with pytest.raises(InvalidStatus, match="401"), join(chat):
        pass


def whoami(_request, context):
    context.set_trailing_metadata([("cost", "3")])
    return dict(context.invocation_metadata())["x-keygate-tenant-id"].encode()


def shout(requests, _context):
    return (request.upper() for request in requests)


def fail(_request, context):
    context.abort(grpc.StatusCode.FAILED_PRECONDITION, "out of stock")


def watch(_request, context):
    ended = threading.Event()
    context.add_callback(ended.set)
    yield b"first"
    ended.wait(PATIENCE)


@pytest.fixture
def shop(start_site, stack):
    """A site whose upstream is a gRPC server, with a `channel` to it through keygate."""
    methods = {
        "Whoami": grpc.unary_unary_rpc_method_handler(whoami),
        "Shout": grpc.stream_stream_rpc_method_handler(shout),
        "Fail": grpc.unary_unary_rpc_method_handler(fail),
        "Watch": grpc.unary_stream_rpc_method_handler(watch),
    }
    handler = grpc.method_handlers_generic_handler("shop.Orders", methods)
    server = grpc.server(ThreadPoolExecutor(4), [handler])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    stack.callback(server.stop, None)

    table = f'upstreams.default = {{ url = "http://127.0.0.1:{port}", protocol = "http2" }}'
    site = start_site(table, KEYGATE_UPSTREAM=None)
    direct = [("grpc.enable_http_proxy", 0)]
    if site.certificate:
        roots = grpc.ssl_channel_credentials(site.certificate.read_bytes())
        channel = grpc.secure_channel(site.address, roots, direct)
    else:
        channel = grpc.insecure_channel(site.address, direct)
    site.channel, site.server = stack.enter_context(channel), server
    site.options = {"metadata": [("authorization", site.bearer)], "timeout": PATIENCE}
    return site


def failure(shop, method, **options):
    with pytest.raises(grpc.RpcError) as raised:
        shop.channel.unary_unary(method)(b"", **(shop.options | options))
    return raised.value


def test_grpc_call_gets_its_answer_trailers_and_errors(shop):
    answer, call = shop.channel.unary_unary("/shop.Orders/Whoami").with_call(b"", **shop.options)

    assert answer.decode() == shop.tenant["id"]
    assert dict(call.trailing_metadata())["cost"] == "3"
    error = failure(shop, "/shop.Orders/Fail")
    assert (error.code(), error.details()) == (grpc.StatusCode.FAILED_PRECONDITION, "out of stock")


def test_grpc_stream_answers_each_message_before_the_next_is_sent(shop):
    words, answered = [b"one", b"two" * 500_000, b"three"], threading.Semaphore(0)

    def speak():
        for word in words:
            yield word
            assert answered.acquire(timeout=PATIENCE)

    call = shop.channel.stream_stream("/shop.Orders/Shout")(speak(), **shop.options)

    for word in words:
        assert next(call) == word.upper()
        answered.release()
    assert (list(call), call.code()) == ([], grpc.StatusCode.OK)


def test_grpc_refusal_is_a_status_with_a_reason(shop):
    forbidden = failure(shop, "/shop.Orders/Refund")

    assert forbidden.code() == grpc.StatusCode.PERMISSION_DENIED
    assert "events:write" in forbidden.details()
    assert failure(shop, "/shop.Orders/Whoami", metadata=[]).code().name == "UNAUTHENTICATED"
    assert failure(shop, "/shop.Carts/List").code().name == "UNIMPLEMENTED"
    shop.server.stop(None).wait()
    assert failure(shop, "/shop.Orders/Whoami").code().name == "UNAVAILABLE"


def test_grpc_stream_ends_in_an_error_when_its_key_dies(shop):
    call = shop.channel.unary_stream("/shop.Orders/Watch")(b"", **shop.options)
    assert next(call) == b"first"

    shop.revoke()

    assert call.code() == grpc.StatusCode.UNAUTHENTICATED
