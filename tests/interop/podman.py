"""Pods under podman, with no network but their own loopback. scripts/test-containers sets it up."""

import ctypes
import json
import os
import subprocess
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import requests
import yaml
from chart import CREDENTIALS, POD_IP, call, containers, template
from harness import PATIENCE, eventually

IMAGE = {"repository": "localhost/keygate", "tag": "test", "pullPolicy": "Never"}
KEYGATE_IMAGE = "localhost/keygate:test"
TOOLS_IMAGE = "localhost/tools"
LIBC = ctypes.CDLL(None, use_errno=True)


def attempt(*words, input=b""):
    assert "CONTAINERS_STORAGE_CONF" in os.environ, "run scripts/test-containers"
    command = ["podman", *map(str, words)]
    return subprocess.run(command, input=input, capture_output=True, timeout=PATIENCE, check=False)


def podman(*words, input=b""):
    done = attempt(*words, input=input)
    assert done.returncode == 0, (words, done.stdout, done.stderr)
    return done.stdout


def state(container):
    return json.loads(podman("container", "inspect", container))[0]["State"]


def logs(container):
    done = attempt("logs", container)
    return (done.stdout + done.stderr).decode(errors="replace")


@contextmanager
def network_of(container):
    """Moves this thread, and what it starts, onto a container's loopback."""

    def enter(namespace):
        assert LIBC.setns(namespace.fileno(), 0) == 0, os.strerror(ctypes.get_errno())

    path = f"/proc/{state(container)['Pid']}/ns/net"
    with open("/proc/thread-self/ns/net") as home, open(path) as away:
        enter(away)
        try:
            yield
        finally:
            enter(home)


def answers(url):
    with suppress(requests.ConnectionError):
        return call(url).ok


def await_probes(container, spec):
    def passes(target):
        assert state(container)["Running"], logs(container)
        return answers(f"http://{POD_IP}:{target['port']}{target['path']}")

    for name in ("startupProbe", "livenessProbe", "readinessProbe"):
        if target := spec.get(name, {}).get("httpGet"):
            eventually(name, lambda target=target: passes(target))


def remove_pod(name):
    for container in podman("ps", "--all", "--quiet", "--filter", f"pod={name}").split():
        print(logs(container.decode())[-2000:])
    podman("pod", "rm", "--force", "--time", "0", name)


@contextmanager
def played(release, folder):
    """The gateway's manifests under `podman kube play`. Gives its container, on whose loopback we are."""
    deployment = json.loads(json.dumps(release.get("Deployment")))
    (spec,) = containers(deployment)
    # podman would publish them.
    del spec["ports"]
    manifests = [*release.all("ConfigMap", "PersistentVolumeClaim"), deployment]
    (folder / "release.yaml").write_text(yaml.safe_dump_all(manifests))
    podman("kube", "play", "--network", "none", folder / "release.yaml")
    pod = podman("pod", "ps", "--format", "{{.Name}}").decode().strip()
    try:
        with network_of(container := f"{pod}-keygate"):
            await_probes(container, spec)
            yield container
    finally:
        remove_pod(pod)
        podman("volume", "rm", "--all", "--force")


class Pod:
    """The kubelet's part, which `kube play` lacks for sidecars and jobs.

    All of a release's workloads share one loopback, which stands for the cluster's network.
    """

    def __init__(self, stack, release, folder):
        self.release, self.folder, self.name = release, folder, f"pod-{uuid.uuid4().hex[:8]}"
        names = [service["metadata"]["name"] for service in release.all("Service")]
        self.hosts = folder / "hosts"
        self.hosts.write_text("".join(f"{POD_IP} {name} {name}.shop.svc\n" for name in names))
        self.hosts.chmod(0o644)
        podman("pod", "create", "--network", "none", "--name", self.name)
        stack.callback(remove_pod, self.name)
        podman("pod", "start", self.name)
        infra = json.loads(podman("pod", "inspect", self.name))["InfraContainerID"]
        stack.enter_context(network_of(infra))
        for workload in release.all("StatefulSet") + release.all("Deployment"):
            for spec in containers(workload):
                podman("run", "--detach", *self.arguments(workload, spec))
                await_probes(self.container(spec["name"]), spec)

    def container(self, name):
        return f"{self.name}-{name}"

    def run_job(self, workload):
        (spec,) = containers(workload)
        return attempt("run", "--rm", *self.arguments(workload, spec))

    def arguments(self, workload, spec):
        context = spec["securityContext"]
        words = ["--pod", self.name, "--name", self.container(spec["name"]), "--pull=never"]
        words += [f"--volume={self.hosts}:/etc/hosts:ro"]
        words += ["--user", f"{context['runAsUser']}:{context['runAsGroup']}"]
        words += [f"--read-only={context['readOnlyRootFilesystem']}", "--read-only-tmpfs=false"]
        words += [f"--cap-drop={name}" for name in context["capabilities"]["drop"]]
        if not context["allowPrivilegeEscalation"]:
            words += ["--security-opt=no-new-privileges"]
        if limit := spec.get("resources", {}).get("limits", {}).get("memory"):
            words += [f"--memory={limit.replace('Mi', 'm')}"]
        words += [f"--env={each['name']}={each['value']}" for each in spec.get("env", [])]
        for mount in spec.get("volumeMounts", []):
            access = "ro" if mount.get("readOnly") else "rw"
            words += [
                f"--volume={self.volume(workload, mount['name'])}:{mount['mountPath']}:{access}"
            ]
        if "command" in spec:
            words += ["--entrypoint", json.dumps(spec["command"])]
        image = KEYGATE_IMAGE if spec["image"] == KEYGATE_IMAGE else TOOLS_IMAGE
        return [*words, image, *spec.get("args", [])]

    def volume(self, workload, name):
        """Owned by root, and open to the pod only as far as Kubernetes opens it."""
        pod, folder = template(workload)["spec"], self.folder / self.name / name
        source = next((volume for volume in pod["volumes"] if volume["name"] == name), {})
        folder.mkdir(parents=True, exist_ok=True)
        for file, text in self.release.files(source, {"keygate": CREDENTIALS}).items():
            (folder / file).write_text(text)
            (folder / file).chmod(0o644)
        group = pod.get("securityContext", {}).get("fsGroup")
        os.chown(folder, 0, group or 0)
        folder.chmod(0o777 if "emptyDir" in source else 0o2775)
        return folder

    def stop(self, workload):
        """Every hook starts at once. Each app then gets SIGTERM, and the sidecars when all are gone."""
        pod = template(workload)["spec"]

        def hook(spec):
            if action := spec.get("lifecycle", {}).get("preStop"):
                podman("exec", self.container(spec["name"]), *action["exec"]["command"])

        def terminate(spec):
            podman("stop", "--time", "30", self.container(spec["name"]))

        with ThreadPoolExecutor() as pool:
            hooks = {spec["name"]: pool.submit(hook, spec) for spec in containers(workload)}
            for spec in pod["containers"] + pod.get("initContainers", [])[::-1]:
                hooks[spec["name"]].result()
                terminate(spec)
