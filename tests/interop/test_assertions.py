"""PyJWT verifies what keygate signs, from the keys that keygate publishes."""

import subprocess
import time
from pathlib import Path

import jwt
import pytest
from harness import KEYGATE, OPERATOR_TOKEN, ROOT, eventually

ISSUER = "https://keygate.test"
PAGE = (ROOT / "docs/assertions.md").read_text()


def block(language, number=0):
    return PAGE.split(f"```{language}\n")[1 + number].split("```")[0]


def make_key(folder, name="assertion.pem"):
    """With the manual's command. The file appears whole, as a mounted secret's does."""
    scratch = folder / f"{name}.new"
    scratch.mkdir()
    subprocess.run(["bash", "-ec", block("sh")], cwd=scratch, check=True)
    (scratch / "assertion.pem").replace(folder / name)
    scratch.rmdir()
    return folder / name


@pytest.fixture
def signing(start_gateway, tmp_path):
    def start(more="", top=""):
        key = make_key(tmp_path)
        return start_gateway(f'{top}\n[assertion]\nkey = "{key}"\nissuer = "{ISSUER}"\n{more}')

    return start


def sent(gateway, upstream, key, path="/v1/events", **options):
    assert gateway.call("proxy", "GET", path, key["secret"], **options).ok
    return upstream.seen[-1].headers


def jwks_url(gateway):
    return f"{gateway.url('ops')}/.well-known/jwks.json"


def verify(gateway, token, audience="default"):
    key = jwt.PyJWKClient(jwks_url(gateway)).get_signing_key_from_jwt(token)
    return jwt.decode(token, key, ["ES256"], audience=audience, issuer=ISSUER)


def test_the_assertion_says_what_the_stamps_say_and_a_forged_one_never_arrives(signing, upstream):
    gateway = signing()
    tenant = gateway.tenant(id="acme", reseller_id="r_1")
    key = gateway.key(tenant, scopes=["events:read", "plans:read"], mode="test", workspace_id="w")

    headers = sent(gateway, upstream, key, headers={"X-Keygate-Assertion": "forged"})

    (token,) = headers.get_all("x-keygate-assertion")
    claims = verify(gateway, token)
    assert 0 < claims.pop("exp") - time.time() <= 120
    assert claims.pop("iat") <= time.time()
    assert claims == {
        "iss": ISSUER,
        "aud": "default",
        "sub": key["id"],
        "tenant_id": "acme",
        "reseller_id": "r_1",
        "workspace_id": "w",
        "mode": "test",
        "scope": "events:read plans:read",
    }
    assert "authorization" not in headers


def test_the_manuals_service_code_takes_the_tenant_from_it(signing, upstream):
    gateway = signing()
    headers = sent(gateway, upstream, gateway.tenant(id="acme")["admin_key"])
    code = block("python").replace("http://keygate-ops:8082", gateway.url("ops"))
    service = {}

    exec(code.replace("https://api.example.com", ISSUER), service)  # noqa: S102

    assert service["tenant_of"](headers) == "acme"


def test_it_is_signed_once_for_a_key_and_a_period_and_afresh_when_the_key_changes(
    signing, upstream
):
    gateway = signing()
    tenant = gateway.tenant()
    key = gateway.key(tenant, role="read_only")

    def token():
        return sent(gateway, upstream, key)["x-keygate-assertion"]

    assert len({token() for _ in range(20)}) == 1
    admin, narrower = tenant["admin_key"]["secret"], {"scopes": ["events:read"]}
    assert gateway.call("admin", "PATCH", f"/v1/keys/{key['id']}", admin, json=narrower).ok
    assert verify(gateway, token())["scope"] == "events:read"


def test_it_is_renewed_before_it_expires(signing, upstream):
    gateway = signing('lifetime = "4s"')
    key = gateway.tenant()["admin_key"]

    def expiry():
        return verify(gateway, sent(gateway, upstream, key)["x-keygate-assertion"])["exp"]

    first = expiry()

    eventually("a new assertion", lambda: expiry() > first)


def test_tokens_from_before_and_after_a_change_of_signing_key_both_verify(
    signing, upstream, tmp_path
):
    earlier = make_key(tmp_path, "earlier.pem")
    public = tmp_path / "earlier.pub"
    subprocess.run(["openssl", "pkey", "-in", earlier, "-pubout", "-out", public], check=True)
    gateway = signing(f'other_keys = ["{public}"]')
    key = gateway.tenant()["admin_key"]

    def token():
        return sent(gateway, upstream, key)["x-keygate-assertion"]

    before = token()
    make_key(tmp_path)
    after = eventually("the new key", lambda: (new := token()) != before and new)

    assert [verify(gateway, each)["sub"] for each in (before, after)] == [key["id"]] * 2
    ids = [jwt.get_unverified_header(each)["kid"] for each in (after, before)]
    published = gateway.call("ops", "GET", "/.well-known/jwks.json").json()["keys"]
    assert [published[0]["kid"], published[2]["kid"]] == ids
    assert not any("d" in each for each in published)
    from_earlier = jwt.encode({"aud": "default"}, earlier.read_text(), "ES256")
    jwt.decode(from_earlier, jwt.PyJWK(published[1]), ["ES256"], audience="default")


def test_as_a_bearer_token_it_is_for_its_own_upstream_and_absent_on_public_routes(
    signing, upstream
):
    routes = f"""
        upstreams.billing.url = "{upstream.url}"
        routes = [
          {{ path = "/bills", scopes = "any", upstream = "billing" }},
          {{ path = "/orders", scopes = "any" }},
          {{ path = "/status", public = true }},
        ]"""
    gateway = signing("authorization = true", top=routes)
    key = gateway.tenant()["admin_key"]

    for path, audience in [("/bills", "billing"), ("/orders", "default"), ("/bills", "billing")]:
        scheme, token = sent(gateway, upstream, key, path)["authorization"].split()
        assert (scheme, verify(gateway, token, audience)["sub"]) == ("Bearer", key["id"])

    public = sent(gateway, upstream, key, "/status")
    assert "authorization" not in public
    assert "x-keygate-assertion" not in public


def test_forward_auth_and_ownership_checks_carry_it_too(signing, upstream):
    gateway = signing(top='forward_auth = { listen = "127.0.0.1:0", body = "unchecked" }')
    tenant = gateway.tenant(id="acme")

    key = gateway.key(tenant, scopes=["events:read"], resources={"events:read": ["e_1"]})
    answer = gateway.call("forward_auth", "GET", "/envoy/v1/events/e_1", key["secret"])

    for headers in (upstream.seen[-1].headers, answer.headers):
        assert verify(gateway, headers["x-keygate-assertion"])["tenant_id"] == "acme"
    assert "x-keygate-assertion" not in answer.headers["x-envoy-auth-headers-to-remove"]
    assert OPERATOR_TOKEN not in str(answer.headers)


@pytest.mark.parametrize(
    ("command", "is_usable"),
    [
        ("ecparam -name prime256v1 -genkey", True),
        ("ecparam -name secp384r1 -genkey", False),
        ("genpkey -algorithm ed25519", False),
    ],
)
def test_check_takes_a_p256_key_in_either_form_and_names_the_remedy_for_others(
    tmp_path, command, is_usable
):
    subprocess.run(["openssl", *command.split(), "-out", tmp_path / "key.pem"], check=True)
    (tmp_path / "keygate.toml").write_text('assertion = { key = "key.pem", issuer = "i" }')

    check = [KEYGATE, "check", "--config", tmp_path / "keygate.toml"]
    result = subprocess.run(check, capture_output=True, text=True, check=False)

    assert (result.returncode == 0, "P-256" in result.stderr) == (is_usable, not is_usable)


def test_a_key_file_that_comes_after_the_setting_that_names_it_is_published(signing, tmp_path):
    gateway = signing()
    late = tmp_path / "late.pem"
    config = Path(gateway.folder.name, "keygate.toml")
    config.write_text(config.read_text() + f'\nother_keys = ["{late}"]\n')
    failures = 'keygate_config_reloads_total{outcome="error"} 1'
    eventually("a refusal", lambda: failures in gateway.call("ops", "GET", "/metrics").text)

    make_key(tmp_path, late.name)

    eventually("both", lambda: len(jwt.PyJWKClient(jwks_url(gateway)).get_signing_keys()) == 2)
