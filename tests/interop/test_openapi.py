"""schemathesis holds the admin API to its own /openapi.json."""

import base64
import re
from urllib.parse import unquote

import pytest
import schemathesis
from harness import OPERATOR_TOKEN, PATIENCE, eventually
from schemathesis import engine
from schemathesis.engine import events

CHECKS = [
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
]
SETTINGS = {
    "seed": 7,
    "request-timeout": PATIENCE,
    "max-redirects": 0,
    "continue-on-failure": True,
    "suppress-health-check": ["all"],
    "checks": {"enabled": False} | {name: {"enabled": True} for name in CHECKS},
    "generation": {"max-examples": 10, "database": "none", "no-shrink": True},
}


@pytest.fixture
def gateway(start_gateway, tmp_path, monkeypatch):
    # schemathesis and Hypothesis keep caches in the working directory.
    monkeypatch.chdir(tmp_path)
    sealing_key = base64.b64encode(b"k" * 32).decode()
    return start_gateway(KEYGATE_SEALING_KEY=sealing_key, KEYGATE_USAGE_FLUSH_INTERVAL="1s")


def load(gateway, headers):
    config = schemathesis.Config.from_dict(
        SETTINGS | {"base-url": gateway.url("admin"), "headers": headers}
    )
    return schemathesis.openapi.from_url(f"{gateway.url('admin')}/openapi.json", config=config)


def operations(schema):
    return {result.ok().label: result.ok() for result in schema.get_all_operations()}


def as_operator(tenant_id):
    acting = {"X-Keygate-Tenant-Id": tenant_id} if tenant_id else {}
    return {"Authorization": f"Bearer {OPERATOR_TOKEN}"} | acting


def test_the_document_is_valid_openapi_3_1(gateway):
    schema = load(gateway, {})

    schema.validate()
    assert schema.raw_schema["openapi"].startswith("3.1.")


@pytest.mark.parametrize("caller", ["admin key", "operator"])
def test_generated_requests_get_no_5xx_and_no_answer_outside_the_schema(stack, gateway, caller):
    tenant = gateway.tenant()
    admin = tenant["admin_key"]
    headers = {"Authorization": f"Bearer {admin['secret']}"}
    schema = load(gateway, as_operator(tenant["id"]) if caller == "operator" else headers)
    stand_ins = {
        admin["id"]: gateway.key(tenant, role="ingest", retrievable=True)["id"],
        tenant["id"]: gateway.tenant(name="Stand-in")["id"],
    }

    # Ids found in answers are reused. Ending its own key or tenant would leave the run only 401s.
    @schemathesis.hook
    def before_call(context, case, kwargs):
        for name, value in case.path_parameters.items():
            case.path_parameters[name] = stand_ins.get(unquote(str(value)), value)

    stack.callback(schemathesis.hooks.unregister, before_call)

    faults, statuses = [], {}
    for event in engine.from_schema(schema).execute():
        if isinstance(event, events.NonFatalError | events.FatalError):
            faults.append(repr(getattr(event, "value", None) or event.exception))
        elif isinstance(event, events.ScenarioFinished):
            record = event.recorder
            for case, interaction in record.interactions.items():
                label = record.cases[case].value.operation.label
                statuses.setdefault(label, []).append(interaction.response.status_code)
                failed = [check.failure_info for check in record.checks.get(case, [])]
                faults += [f"{info.failure}\n{info.code_sample}" for info in failed if info]

    print(f"{sum(map(len, statuses.values()))} requests to {len(statuses)} operations")
    assert not faults, "\n\n".join(faults[:10])
    assert statuses.keys() == operations(schema).keys()
    assert 200 in statuses["GET /v1/keys/{id}"]
    assert gateway.call("admin", "GET", "/v1/keys", admin["secret"]).ok


def test_every_operation_succeeds_as_the_schema_describes(gateway):
    """Generated requests are mostly refused, so this walks through each success."""
    schema = load(gateway, {})
    described, succeeded = operations(schema), set()

    def call(label, subject=None, **parts):
        names = re.findall(r"{(\w+)}", label)
        case = described[label].Case(path_parameters={n: subject["id"] for n in names}, **parts)
        identity = as_operator("acme" if " /v1/" in label else None)
        reply = case.call_and_validate(headers=identity)
        assert reply.status_code < 300, reply.text
        succeeded.add(label)
        return reply.text if label.endswith("/backup") else reply.json()

    tenant = call("POST /operator/tenants", body={"name": "Acme", "id": "acme", "reseller_id": "r"})
    call("PATCH /operator/tenants/{id}", tenant, body={"rate_limits": {"read": 600}})
    settings = {
        "name": "Every setting",
        "scopes": ["events:write", "operators:write"],
        "workspace_id": "w_1",
        "expires_at": "2099-01-01",
        "ip_allowlist": ["127.0.0.0/8"],
        "rate_limit": 100,
        "resources": {"operators:write": ["op_1"]},
        "metadata": {"team": "sensors"},
        "retrievable": True,
    }
    once = {"Idempotency-Key": "once"}
    key = call("POST /v1/keys", body=settings, headers=once)
    assert "secret" not in call("POST /v1/keys", body=settings, headers=once)
    assert gateway.call("proxy", "POST", "/v1/events", key["secret"], json={}).ok
    eventually("usage", lambda: call("GET /v1/keys/{id}/usage", key)["data"])
    for secret in [key["secret"], "unknown"]:
        call("POST /v1/keys/validate", body={"key": secret})
    old = {"name": "Old", "role": "ingest", "secret": "x" * 32, "created_at": "2020-01-01"}
    imported = call("POST /v1/keys/import", body={"keys": [old, old, {"name": "No secret"}]})
    assert [row["status"] for row in imported["data"]] == ["created", "exists", "error"]

    role = call("POST /v1/roles", body={"name": "Support", "scopes": ["events:read"]})
    call("PATCH /v1/roles/{id}", role, body={"description": "Reads events"})
    call("PUT /v1/keys/{id}/role", key, body={"role_id": role["id"]})
    call("PATCH /v1/keys/{id}", key, body={"name": "Renamed"})
    call("POST /v1/keys/{id}/reveal", key)
    call("POST /operator/tenants/{id}/totp", tenant)
    for path in ["", "/self", "/dormant", "/expiring", "/events", "/usage"]:
        call(f"GET /v1/keys{path}")
    call("GET /v1/roles")
    eventually("all tenants' usage", lambda: call("GET /operator/usage")["busiest_keys"])
    call("GET /operator/usage/tenants")
    call("GET /operator/keys")
    call("POST /operator/keys/find", body={"key": key["secret"]})
    call("GET /v1/keys/{id}", key)
    call("GET /v1/roles/{id}", role)
    call("GET /operator/tenants")
    call("GET /operator/tenants/{id}", tenant)
    call("GET /operator/tenants/{id}/quotas", tenant)
    assert call("GET /operator/backup").startswith('{"keygate_backup":1')

    for action in ["suspend", "resume"]:
        call(f"POST /v1/keys/{{id}}/{action}", key)
        call(f"POST /operator/tenants/{{id}}/{action}", tenant)
    call("DELETE /v1/keys/{id}/role", key)
    call("DELETE /v1/roles/{id}", role)
    successor = call("POST /v1/keys/{id}/rotate", key, body={"grace_period": "1h"})
    call("POST /v1/keys/{id}/expire", successor)
    call("DELETE /v1/keys/{id}", key)
    call("DELETE /operator/tenants/{id}/totp", tenant)
    call("DELETE /operator/tenants/{id}", tenant)

    assert succeeded == described.keys()
