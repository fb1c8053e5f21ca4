"""The Dockerfile, Compose file, systemd unit and scanner rule, short of a container engine."""

import json
import re
import shlex
import shutil
import subprocess
import tomllib
from itertools import product
from pathlib import Path

import requests
import yaml
from harness import (
    KEYGATE,
    OPERATOR_TOKEN,
    PATIENCE,
    ROOT,
    Process,
    environment,
    eventually,
    free_port,
    wait_for_port,
)

DOCKERFILE = ROOT / "Dockerfile"
COMPOSE = ROOT / "deploy/compose.yaml"
UNIT = ROOT / "deploy/keygate.service"


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def succeeds(*command, **options):
    done = run(*command, timeout=PATIENCE, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def instruction(name):
    """The arguments of the Dockerfile's last instruction of this name."""
    return re.findall(rf"^{name} (.*)", DOCKERFILE.read_text(), re.MULTILINE)[-1]


class Image:
    """The image's command and variables, with each exposed port moved to a free one."""

    def __init__(self):
        self.ports = {port: str(free_port()) for port in instruction("EXPOSE").split()}

    def local(self, text):
        return re.sub("|".join(self.ports), lambda match: self.ports[match[0]], text)

    def start(self, folder, variables):
        (name,) = json.loads(instruction("ENTRYPOINT"))
        assert name == "keygate"
        built_in = dict(pair.split("=") for pair in self.local(instruction("ENV")).split())
        variables = built_in | variables | {"KEYGATE_TIMEOUTS_DRAIN_DELAY": "0s"}
        return Process([KEYGATE, *json.loads(instruction("CMD"))], variables, folder)

    def url(self, port):
        wait_for_port(int(self.ports[port]))
        # Like a published port, this address does not reach a listener on 127.0.0.1.
        return f"http://127.0.0.2:{self.ports[port]}"

    def serves_a_new_tenant(self, token):
        def call(method, url, bearer, **options):
            headers = {"Authorization": f"Bearer {bearer}"}
            return requests.request(method, url, headers=headers, timeout=PATIENCE, **options)

        tenant = call("POST", self.url("8081") + "/operator/tenants", token, json={"name": "Acme"})
        return call("GET", self.url("8080") + "/v1/events", tenant.json()["admin_key"]["secret"]).ok


def test_dockerfile_passes_hadolint():
    assert succeeds("hadolint", "--failure-threshold", "style", DOCKERFILE) == ""


def test_image_builds_with_the_crates_rust_and_runs_as_a_numbered_user():
    rust = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["rust-version"]

    assert f"FROM docker.io/library/rust:{rust}-" in DOCKERFILE.read_text()
    assert int(instruction("USER").split(":")[0]) > 0


def test_build_context_holds_all_that_the_compiler_reads(tmp_path):
    admitted = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    for path in (path for pattern in admitted for path in ROOT.glob(pattern)):
        copy = tmp_path / path.relative_to(ROOT)
        copy.parent.mkdir(exist_ok=True)
        (shutil.copytree if path.is_dir() else shutil.copy)(path, copy)

    succeeds("cargo", "metadata", "--no-deps", "--offline", "--format-version=1", cwd=tmp_path)
    included = [
        source.parent / name
        for source in tmp_path.glob("src/**/*.rs")
        for name in re.findall(r'include_(?:str|bytes)!\(\s*"(.*?)"', source.read_text())
    ]
    assert included
    assert [path for path in included if not path.exists()] == []


def test_image_needs_only_an_upstream_and_keeps_its_data_in_its_folder(stack, tmp_path, upstream):
    image = Image()

    stack.enter_context(image.start(tmp_path, {"KEYGATE_UPSTREAM": upstream.url}))

    eventually("readiness", lambda: requests.get(image.url("8082") + "/readyz").ok)
    assert image.serves_a_new_tenant((tmp_path / "keygate-data/operator-token").read_text().strip())


def test_users_variable_beats_the_images_by_either_name(stack, tmp_path, upstream):
    image, port = Image(), free_port()
    variables = {"KEYGATE_UPSTREAM": upstream.url, "KEYGATE_PROXY_LISTEN": f":{port}"}

    stack.enter_context(image.start(tmp_path, variables))

    wait_for_port(port)
    assert requests.get(f"http://127.0.0.1:{port}/v1/events").status_code == 401


def test_images_have_full_names_which_need_no_search_list():
    services = yaml.safe_load(COMPOSE.read_text())["services"].values()
    images = [service["image"] for service in services if "image" in service]
    images += re.findall(r"^FROM (\S+)", DOCKERFILE.read_text(), re.MULTILINE)

    assert {image.split("/")[0] for image in images} == {"docker.io"}


def test_compose_file_matches_the_compose_schema():
    assert "ok" in succeeds("check-jsonschema", "--builtin-schema", "compose-spec", COMPOSE)


def test_compose_gateway_turns_healthy_once_its_redis_is_up(stack, tmp_path, upstream):
    image, port = Image(), free_port()
    exported = {"KEYGATE_OPERATOR_TOKEN": OPERATOR_TOKEN, "REDIS_PASSWORD": "redis-password"}
    text = re.sub(r"\$\{(\w+).*?\}", lambda match: exported[match[1]], COMPOSE.read_text())
    text = image.local(text).replace("http://app:80", upstream.url)
    services = yaml.safe_load(text.replace("//redis:6379", f"//127.0.0.1:{port}"))["services"]

    def healthy():
        return run(*services["keygate"]["healthcheck"]["test"][1:]).returncode == 0

    stack.enter_context(image.start(tmp_path, services["keygate"]["environment"]))
    assert requests.get(image.url("8082") + "/healthz").ok
    assert not healthy()

    redis = [*services["redis"]["command"], "--bind", "127.0.0.1", "--port", str(port)]
    stack.enter_context(Process(redis, cwd=tmp_path))
    eventually("the health check", healthy)
    assert image.serves_a_new_tenant(OPERATOR_TOKEN)


def installed_unit(folder):
    """The unit, with its binary and configuration where this test has them."""
    text = UNIT.read_text().replace("/usr/local/bin/keygate", str(Path(KEYGATE).resolve()))
    (folder / UNIT.name).write_text(text.replace("/etc/keygate", str(folder)))
    return folder / UNIT.name


def test_systemd_accepts_the_unit_and_rates_it_well_confined(tmp_path):
    unit = installed_unit(tmp_path)

    assert UNIT.name not in succeeds("systemd-analyze", "verify", unit)
    # The threshold is in tenths: an exposure of 2 out of 10.
    succeeds("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


def test_units_commands_start_keygate_and_reload_only_a_sound_file(stack, tmp_path, upstream):
    lines = re.findall(r"^Exec\w+=(.*)", installed_unit(tmp_path).read_text(), re.MULTILINE)
    start, check, signal = map(shlex.split, lines)
    port, config, state = free_port(), tmp_path / "keygate.toml", tmp_path / "state"
    config.write_text(f"""
        proxy.listen = "127.0.0.1:{port}"
        admin.listen = "127.0.0.1:0"
        ops.listen = "127.0.0.1:0"
        timeouts.drain_delay = "0s"
        upstreams.default.url = "{upstream.url}"
    """)
    state.mkdir()
    service = stack.enter_context(Process(start, cwd=state))
    wait_for_port(port)
    assert requests.get(f"http://127.0.0.1:{port}/v1/events").status_code == 401
    assert (state / "keygate-data").is_dir()

    variables = environment({"MAINPID": str(service.child.pid)})
    succeeds(*check, env=variables)
    succeeds(*signal, env=variables)
    eventually("the reload", lambda: "reloaded" in service.output())

    config.write_text("[proxi]\n")
    assert run(*check, env=variables).returncode == 1


def leaks(text):
    """The secrets that gitleaks reports under keygate's rule."""
    command = ["gitleaks", "stdin", "--config", ROOT / "deploy/gitleaks.toml", "--exit-code=0"]
    command += ["--no-banner", "--log-level=error", "--report-format=json", "--report-path=-"]
    findings = json.loads(succeeds(*command, input=text))
    return {each["Secret"] for each in findings if each["RuleID"] == "keygate-api-key"}


def test_gitleaks_finds_every_kind_of_minted_key_wherever_it_is_pasted(start_gateway):
    gateway = start_gateway(
        '[scopes]\ncatalog = ["a:read"]\npublishable = ["a:read"]\n'
        '[[routes]]\npath = "/"\nscopes = ["a:read"]'
    )
    tenant = gateway.tenant()
    places = ["{}\n", 'KEY="{}"\n', "Bearer%20{}&x\n", '"line\\n{}"\n', "{},", "old_{}_key\n"]
    kinds = product(places, ["secret", "restricted", "publishable"], ["live", "test"])
    pasted = {
        gateway.key(tenant, type=kind, mode=mode, scopes=["a:read"])["secret"]: place
        for place, kind, mode in kinds
    }

    found = leaks("".join(place.format(secret) for secret, place in pasted.items()))

    assert found == set(pasted)


def test_gitleaks_passes_over_what_only_resembles_a_key(start_gateway):
    key = start_gateway().tenant()["admin_key"]
    secret = key["secret"]
    lookalikes = [key["hint"], key["id"], secret[:-1], secret + "0", secret.upper(), "ta" + secret]

    assert leaks("\n".join(lookalikes)) == set()
