"""Spans, as OpenTelemetry's own protobuf definitions read them."""

import gzip
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import requests
from harness import OPERATOR_TOKEN, eventually, free_port
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1.trace_pb2 import Span, Status

TRACE, PARENT = "0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331"
SAMPLED = {"traceparent": f"00-{TRACE}-{PARENT}-01"}


class Collector:
    def __enter__(self):
        posts = self.posts = []

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["content-length"]))
                zipped = self.headers["content-encoding"] == "gzip"
                posts.append((self.path, self.headers, gzip.decompress(body) if zipped else body))
                self.send_response(200)
                self.end_headers()

            def log_message(self, *_):
                pass

        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        threading.Thread(target=self.server.serve_forever, daemon=True).start()
        self.url = f"http://127.0.0.1:{self.server.server_port}"
        return self

    def __exit__(self, *_):
        self.server.shutdown()
        self.server.server_close()

    def batches(self):
        decode = ExportTraceServiceRequest.FromString
        return [batch for *_, body in list(self.posts) for batch in decode(body).resource_spans]

    def spans(self):
        return [span for batch in self.batches() for span in batch.scope_spans[0].spans]

    def await_spans(self, count):
        return eventually("spans", lambda: len(spans := self.spans()) >= count and spans)


def attributes(holder):
    return {
        each.key: getattr(each.value, each.value.WhichOneof("value")) for each in holder.attributes
    }


@pytest.fixture
def collector(stack):
    return stack.enter_context(Collector())


@pytest.fixture
def tracing(start_gateway, collector):
    def start(config="", **variables):
        usual = {"OTEL_EXPORTER_OTLP_ENDPOINT": collector.url, "OTEL_BSP_SCHEDULE_DELAY": "50"}
        gateway = start_gateway(config, KEYGATE_WORKERS="1", **usual | variables)
        return gateway, gateway.tenant(id="acme")["admin_key"]

    return start


def stop(gateway):
    gateway.child.terminate()
    assert gateway.child.wait(30) == 0


def test_a_request_is_a_server_span_between_its_caller_and_the_upstream(
    tracing, collector, upstream
):
    gateway, key = tracing(
        OTEL_SERVICE_NAME="edge",
        OTEL_RESOURCE_ATTRIBUTES="deployment.environment.name=eu%20west",
        OTEL_EXPORTER_OTLP_HEADERS="Authorization=Bearer%20collector-token",
        OTEL_EXPORTER_OTLP_COMPRESSION="gzip",
    )

    headers = SAMPLED | {"tracestate": "a=1"}
    reply = gateway.call("proxy", "GET", "/v1/events/e_1?page=2", key["secret"], headers)

    (span,) = collector.await_spans(1)
    assert (span.name, span.kind) == ("GET /v1/events/{id}", Span.SPAN_KIND_SERVER)
    assert (span.trace_id.hex(), span.parent_span_id.hex()) == (TRACE, PARENT)
    assert 0 < span.start_time_unix_nano < span.end_time_unix_nano
    assert attributes(span) == {
        "http.request.method": "GET",
        "http.route": "/v1/events/{id}",
        "http.response.status_code": 200,
        "url.scheme": "http",
        "url.path": "/v1/events/e_1",
        "server.address": "127.0.0.1",
        "server.port": int(gateway.address["proxy"].split(":")[1]),
        "client.address": "127.0.0.1",
        "network.protocol.version": "1.1",
        "keygate.outcome": "ok",
        "keygate.request_id": reply.headers["x-request-id"],
        "keygate.tenant_id": "acme",
        "keygate.key_id": key["id"],
    }
    onward = upstream.seen[-1].headers
    assert onward["traceparent"] == f"00-{TRACE}-{span.span_id.hex()}-01"
    assert onward["tracestate"] == "a=1"
    resource = attributes(collector.batches()[0].resource)
    assert [resource["service.name"], resource["deployment.environment.name"]] == [
        "edge",
        "eu west",
    ]
    path, sent, _ = collector.posts[0]
    assert (path, sent["authorization"]) == ("/v1/traces", "Bearer collector-token")
    assert "collector-token" not in gateway.output()


def test_refusals_and_failures_have_spans_and_no_span_holds_a_secret(tracing, collector):
    gateway, key = tracing(
        'auth.sources = ["bearer", "query:key"]', KEYGATE_UPSTREAM=f"http://127.0.0.1:{free_port()}"
    )
    secret = key["secret"]

    gateway.call("proxy", "GET", f"/v1/events/{secret}?key={secret}", None, {"User-Agent": secret})
    gateway.call("proxy", secret, "/nowhere", None, {"traceparent": "nonsense"})

    failed, refused = collector.await_spans(2)
    assert failed.status.code == Status.STATUS_CODE_ERROR
    assert attributes(failed)["keygate.outcome"] == "upstream_unavailable"
    assert (refused.name, refused.status.code, refused.parent_span_id) == ("HTTP", 0, b"")
    assert attributes(refused)["keygate.outcome"] == "unauthenticated"
    assert not any(secret[8:].encode() in body for *_, body in collector.posts)


def test_an_imported_key_in_the_path_is_in_no_span(tracing, collector):
    gateway, _ = tracing()
    secret, tenant = "legacy-0123456789abcdefghij", gateway.tenant()
    rows = {"keys": [{"name": "old", "secret": secret, "role": "read_only"}]}
    headers = {"X-Keygate-Tenant-Id": tenant["id"]}
    assert gateway.call("admin", "POST", "/v1/keys/import", OPERATOR_TOKEN, headers, json=rows).ok

    assert gateway.call("proxy", "GET", f"/v1/events/{secret}", secret).ok

    assert attributes(collector.await_spans(1)[0])["url.path"] == "/v1/events/…"


def test_a_traceparent_cannot_force_more_than_a_bounded_share(tracing, collector, upstream):
    gateway, key = tracing(
        OTEL_TRACES_SAMPLER="parentbased_traceidratio", OTEL_TRACES_SAMPLER_ARG="0"
    )
    url, started = f"{gateway.url('proxy')}/v1/receipts", time.monotonic()
    with requests.Session() as session:
        for token in ["sk_live_unknown"] * 300 + [key["secret"]] * 600:
            session.delete(url, headers=SAMPLED | {"Authorization": f"Bearer {token}"})
    gateway.call("proxy", "GET", "/v1/events", key["secret"])
    seconds = time.monotonic() - started
    stop(gateway)

    spans = collector.spans()
    assert 50 <= len(spans) <= 51 + 10 * seconds
    assert {attributes(span).get("keygate.tenant_id") for span in spans} == {"acme"}
    assert upstream.seen[-1].headers["traceparent"].endswith("-00")


def test_a_ratio_samples_about_that_share_and_a_parents_no_is_respected(tracing, collector):
    gateway, _ = tracing(
        OTEL_TRACES_SAMPLER="parentbased_traceidratio", OTEL_TRACES_SAMPLER_ARG="0.25"
    )
    with requests.Session() as session:
        for headers in [{}, {"traceparent": f"00-{TRACE}-{PARENT}-00"}] * 600:
            session.get(gateway.url("proxy"), headers=headers)
    stop(gateway)

    spans = collector.spans()
    assert 75 < len(spans) < 225
    assert TRACE not in {span.trace_id.hex() for span in spans}


def test_a_collector_that_never_answers_costs_spans_and_no_request(tracing, stack):
    silent = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    gateway, key = tracing(
        OTEL_EXPORTER_OTLP_ENDPOINT=f"http://127.0.0.1:{silent.getsockname()[1]}",
        OTEL_EXPORTER_OTLP_TIMEOUT="3600000",
        OTEL_BSP_MAX_QUEUE_SIZE="16",
    )

    assert all(gateway.call("proxy", "GET", "/v1/events", key["secret"]).ok for _ in range(100))

    metrics = gateway.call("ops", "GET", "/metrics").text
    assert int(metrics.split('keygate_spans_total{outcome="dropped"} ')[1].split()[0]) >= 68
    stop(gateway)


@pytest.mark.parametrize(
    ("variables", "warns"),
    [
        ({"OTEL_EXPORTER_OTLP_ENDPOINT": None}, False),
        ({"OTEL_SDK_DISABLED": "true"}, False),
        ({"OTEL_TRACES_EXPORTER": "none"}, False),
        ({"OTEL_EXPORTER_OTLP_PROTOCOL": "grpc"}, True),
        ({"OTEL_TRACES_SAMPLER": "traceidratio", "OTEL_TRACES_SAMPLER_ARG": "1%"}, True),
    ],
)
def test_with_traces_off_a_traceparent_passes_untouched(
    tracing, collector, upstream, variables, warns
):
    gateway, key = tracing(**variables)

    gateway.call("proxy", "GET", "/v1/events", key["secret"], SAMPLED)
    stop(gateway)

    assert upstream.seen[-1].headers["traceparent"] == SAMPLED["traceparent"]
    assert (collector.posts, "traces are off" in gateway.output()) == ([], warns)
