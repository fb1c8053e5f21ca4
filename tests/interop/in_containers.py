"""The image, the chart's pods and the systemd unit, in real containers.

scripts/test-containers runs this file. Its name keeps it out of `pytest tests/interop`.
"""

import multiprocessing
import re
import resource
import select
import socket
import threading
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from http.client import HTTPConnection
from pathlib import Path

import pytest
from chart import POD_IP, Release, call, containers, example_chart, first_key
from harness import KEYGATE, OPERATOR_TOKEN, PATIENCE, ROOT, Upstream, eventually
from podman import (
    IMAGE,
    KEYGATE_IMAGE,
    TOOLS_IMAGE,
    Pod,
    answers,
    attempt,
    logs,
    network_of,
    played,
    podman,
    state,
)

GATEWAY = {"image": IMAGE, "upstream": "http://127.0.0.1:3000"}
OURS = {"name": "keygate"}
HEADS = 20_000


@pytest.fixture
def sidecar(tmp_path):
    values = {"keygate": {"image": IMAGE, "fullnameOverride": "keygate"}}
    return Release(values, example_chart(tmp_path), "orders")


@pytest.fixture
def backup(start_gateway):
    """A backup from another gateway, and a key that is in it."""
    old = start_gateway()
    key = old.tenant(id="acme")["admin_key"]["secret"]
    return old.call("admin", "GET", "/operator/backup", OPERATOR_TOKEN).content, key


def stored_token(container, folder="/var/lib/keygate/store"):
    return podman("exec", container, "cat", f"{folder}/operator-token").decode().strip()


def process_status(container):
    lines = Path(f"/proc/{state(container)['Pid']}/status").read_text().splitlines()
    return {name: value.split() for name, value in (line.split(":", 1) for line in lines)}


def assert_confined(container):
    status = process_status(container)
    assert status["Uid"] == ["65532"] * 4
    assert int(status["CapEff"][0], 16) == 0 and status["NoNewPrivs"] == ["1"]
    assert b"Read-only file system" in attempt("exec", container, "touch", "/file").stderr
    # Seven eighths of the limit, which it has read from its cgroup.
    assert "keeping memory under 672" in logs(container)


def test_image_serves_with_an_upstream_alone_and_listens_where_the_user_says(stack):
    command = ["--env=KEYGATE_PROXY_LISTEN=:9000", KEYGATE_IMAGE, "serve"]
    container = podman("run", "--detach", *command, "--upstream=http://127.0.0.1:3000").strip()
    stack.callback(podman, "rm", "--force", "--time=0", container := container.decode())
    stack.enter_context(network_of(container))
    stack.enter_context(Upstream(3000))
    eventually("readiness", lambda: answers(f"http://{POD_IP}:8082/readyz"))

    token = stored_token(container, "/var/lib/keygate/keygate-data")
    tenant = call(f"http://{POD_IP}:8081/operator/tenants", token, "POST", json={"name": "Acme"})

    assert call(f"http://{POD_IP}:9000/v1/events", tenant.json()["admin_key"]["secret"]).ok


def test_gateway_serves_confined_and_stops_cleanly(stack, tmp_path):
    release = Release(GATEWAY)
    container = stack.enter_context(played(release, tmp_path))
    upstream = stack.enter_context(Upstream(3000))
    events = release.address("keygate") + "/v1/events"

    assert call(events, first_key(release, token=stored_token(container))).status_code == 200
    assert call(events).status_code == 401

    assert [seen.headers["X-Keygate-Tenant-Id"] for seen in upstream.seen] == ["acme"]
    assert_confined(container)
    podman("stop", "--time", "30", container)
    assert state(container)["ExitCode"] == 0


def test_forward_auth_mode_answers_a_proxy(stack, tmp_path):
    release = Release({"image": IMAGE, "mode": "forward-auth", "forwardAuth": {"body": "sent"}})
    container = stack.enter_context(played(release, tmp_path))
    key = first_key(release, token=stored_token(container))

    answer = call(release.address("keygate-forward-auth") + "/envoy/v1/events", key)

    assert answer.headers["X-Keygate-Tenant-Id"] == "acme"
    assert_confined(container)


def test_sidecar_serves_confined_and_only_its_own_container_can_drain_it(stack, sidecar, tmp_path):
    pod = Pod(stack, sidecar, tmp_path)
    orders = sidecar.address("keygate") + "/v1/orders"

    assert call(orders, first_key(sidecar)).json() == {"tenant_id": "acme"}
    assert call(orders).status_code == 401
    assert_confined(pod.container("keygate"))

    neighbour = attempt("run", "--rm", "--pod", pod.name, KEYGATE_IMAGE, "drain")
    assert neighbour.returncode == 1 and b"in its container" in neighbour.stderr
    assert answers(f"http://{POD_IP}:8082/readyz")


def keep_calling(key, pause, outcomes, has_left_service):
    """A client with a pool of one connection, until a new one would go to another pod."""
    deadline = time.monotonic() + PATIENCE
    with closing(HTTPConnection(POD_IP, 8080, PATIENCE)) as connection:
        while time.monotonic() < deadline:
            if connection.sock and select.select([connection.sock], [], [], pause)[0]:
                connection.close()
            if not connection.sock and has_left_service.is_set():
                return
            try:
                connection.request("GET", "/v1/orders", headers={"Authorization": f"Bearer {key}"})
                reply = connection.getresponse()
                reply.read()
                outcomes.append(reply.status)
            except OSError as error:
                outcomes.append(type(error).__name__)
                connection.close()
    outcomes.append("never left")


@pytest.mark.parametrize("has_hook", [True, False])
def test_sidecars_hook_is_why_a_stopping_pod_fails_no_request(stack, sidecar, tmp_path, has_hook):
    deployment = sidecar.get("Deployment", "orders")
    if not has_hook:
        del containers(deployment)[0]["lifecycle"]
    pod = Pod(stack, sidecar, tmp_path)
    key, outcomes, has_left_service = first_key(sidecar), [], threading.Event()

    with ThreadPoolExecutor(5) as pool:
        pauses = [0, 0, 0, 0.2, 2]
        clients = [
            pool.submit(keep_calling, key, each, outcomes, has_left_service) for each in pauses
        ]
        eventually("traffic", lambda: len(outcomes) > 200)
        # A cluster takes a moment to take a stopping pod's address out of its Service.
        threading.Timer(2, has_left_service.set).start()
        pod.stop(deployment)
        for client in clients:
            client.result()

    print("outcomes:", Counter(outcomes))
    assert set(outcomes) == {200} if has_hook else 502 in outcomes
    assert state(pod.container("keygate"))["ExitCode"] == 0


HELD = []


def hold_unfinished_heads(address, count):
    """Leaves them open until this process ends. Gives how many were sent whole."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    head = b"GET / HTTP/1.1\r\nX-Padding: " + b"a" * 60_000
    sent, deadline = 0, time.monotonic() + 3 * PATIENCE
    for _ in range(count):
        assert time.monotonic() < deadline, "the gateway no longer accepts"
        HELD.append(connection := socket.create_connection((address, 8080), PATIENCE))
        # The gateway may shed it.
        with suppress(ConnectionError):
            connection.sendall(head)
            sent += 1
    return sent


def test_unfinished_heads_do_not_get_the_gateway_killed(stack, tmp_path):
    # No timeout helps, however slowly this machine sends them.
    release = Release(GATEWAY | {"config": 'timeouts.header = "1h"'})
    container = stack.enter_context(played(release, tmp_path))
    stack.enter_context(Upstream(3000))
    key = first_key(release, token=stored_token(container))

    # One process may not have that many descriptors, and one address runs short of ports.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        halves = [pool.submit(hold_unfinished_heads, f"127.0.0.{n}", HEADS // 2) for n in (2, 3)]
        # A failed liveness probe would get it killed too.
        while wait(halves, timeout=0.5).not_done:
            assert answers(f"http://{POD_IP}:8082/healthz"), state(container)
        sent = sum(half.result() for half in halves)
        assert call(release.address("keygate") + "/v1/events", key).status_code == 200

    assert state(container)["Running"]
    peak = int(process_status(container)["VmHWM"][0]) >> 10
    print(f"{sent} of {HEADS} heads were sent whole; the gateway's peak was {peak} MiB")
    assert sent > HEADS * 0.9 and peak < 768


def manuals_command(page, verb):
    """What follows `kubectl exec` in the manual's line for it, less any redirection."""
    (line,) = re.findall(rf"^kubectl exec .* -- (keygate {verb} [^<>\n]*)", page, re.MULTILINE)
    return line.split()


@pytest.mark.parametrize("store", ["embedded", "redis"])
def test_restore_and_backup_in_the_pod_use_its_store(backup, stack, tmp_path, store):
    (file, key), page = backup, (ROOT / "docs/kubernetes.md").read_text()
    redis = {"redis": {"enabled": True}, "secrets": {"storePassword": OURS, "operatorToken": OURS}}
    release = Release(GATEWAY | (redis if store == "redis" else {}))
    container = Pod(stack, release, tmp_path).container("keygate")
    stack.enter_context(Upstream(3000))

    podman("exec", "--interactive", container, *manuals_command(page, "restore"), input=file)

    copy = podman("exec", container, *manuals_command(page, "backup"))
    assert copy.splitlines()[1:] == file.splitlines()[1:]
    eventually("the key", lambda: call(release.address("keygate") + "/v1/events", key).ok)
    assert b"acme" in podman("exec", container, *manuals_command(page, "tenants"))
    assert list(tmp_path.rglob("keygate-data/keygate-data")) == []


def test_backup_job_keeps_the_newest_files_and_they_restore(stack, tmp_path):
    values = {"backup": {"enabled": True, "keep": 2}, "secrets": {"operatorToken": OURS}}
    release = Release(GATEWAY | values)
    pod, job = Pod(stack, release, tmp_path), release.get("CronJob", "keygate-backup")
    key, folder = first_key(release), pod.volume(job, "backups")
    for year in (2001, 2002):
        (folder / f"keygate-{year}0101T000000Z.jsonl").touch()

    done = pod.run_job(job)

    assert done.returncode == 0, done.stderr
    kept, new = sorted(folder.iterdir())
    assert kept.name.startswith("keygate-2002")
    second = Pod(stack, release, tmp_path).container("keygate")
    stack.enter_context(Upstream(3000))
    podman("exec", "--interactive", second, "keygate", "restore", "-", input=new.read_bytes())
    eventually("the key", lambda: call(release.address("keygate") + "/v1/events", key).ok)


class Machine:
    """A container whose first process is systemd, with keygate's unit installed as the manual says."""

    def __init__(self, stack, folder, backup):
        (folder / "keygate.toml").write_text(
            'upstreams.default.url = "http://127.0.0.1:3000"\ntimeouts.drain_delay = "0s"\n'
        )
        (folder / "keys.jsonl").write_bytes(backup)
        files = {KEYGATE: "target/release/keygate", ROOT / "deploy": "deploy"}
        files |= {folder / name: name for name in ("keygate.toml", "keys.jsonl")}
        options = [f"--volume={Path(path).resolve()}:/work/{at}:ro" for path, at in files.items()]
        # The unit's sandbox is made of mounts.
        options += ["--systemd=always", "--cap-add=SYS_ADMIN", "--workdir=/work"]
        self.name = podman("run", "--detach", *options, TOOLS_IMAGE, "/lib/systemd/systemd")
        self.name = self.name.decode().strip()
        stack.callback(podman, "rm", "--force", "--time=0", self.name)
        stack.callback(lambda: print(self.attempt("journalctl --unit keygate").stdout.decode()))
        stack.enter_context(network_of(self.name))
        self.upstream = stack.enter_context(Upstream(3000))
        eventually(
            "systemd", lambda: self.attempt("systemctl is-active basic.target").returncode == 0
        )
        section = (ROOT / "docs/kubernetes.md").read_text().split("\n## systemd")[1]
        self.install, self.restore = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)

    def attempt(self, script):
        return attempt("exec", self.name, "sh", "-ec", script)

    def run(self, script):
        podman("exec", self.name, "sh", "-ec", script)

    def status_for(self, key):
        eventually("readiness", lambda: answers("http://127.0.0.1:8082/readyz"))
        return call("http://127.0.0.1:8080/v1/events", key).status_code


def test_unit_serves_in_its_sandbox_reloads_and_takes_a_restore_by_root(backup, stack, tmp_path):
    file, key = backup
    machine = Machine(stack, tmp_path, file)
    machine.run(machine.install)
    assert machine.status_for(key) == 401
    machine.run('[ "$(stat -c %u /proc/$(systemctl show -P MainPID keygate))" != 0 ]')

    machine.run(machine.restore)

    eventually("the key", lambda: machine.status_for(key) == 200)
    machine.run("systemctl reload keygate")
    assert machine.attempt(
        "echo [a] >>/etc/keygate/keygate.toml; systemctl reload keygate"
    ).returncode
    assert machine.status_for(key) == 200


@pytest.mark.parametrize("has_run", [True, False])
def test_unit_starts_on_a_store_that_root_restored(backup, stack, tmp_path, has_run):
    file, key = backup
    machine = Machine(stack, tmp_path, file)
    machine.run(machine.install if has_run else machine.install.replace("--now ", ""))
    if has_run:
        assert machine.status_for(key) == 401
        machine.run("systemctl stop keygate; rm -r /var/lib/keygate/keygate-data")

    machine.run(machine.restore + "systemctl start keygate")

    assert machine.status_for(key) == 200
