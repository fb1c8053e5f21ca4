"""The chart as Helm renders it, for the tests that run its pods."""

import base64
import json
import shutil
import subprocess

import requests
import yaml
from harness import OPERATOR_TOKEN, PATIENCE, ROOT

CHART = ROOT / "deploy/helm"
# Like a pod's address, this one does not reach a listener on 127.0.0.1.
POD_IP = "127.0.0.2"
# As `kubectl create secret --from-file` leaves them, with a newline.
CREDENTIALS = {
    "operator-token": OPERATOR_TOKEN + "\n",
    "store-password": "a password, with $igns\n",
    "sealing-key": base64.b64encode(bytes(range(32))).decode() + "\n",
}


class HelmError(Exception):
    pass


def helm(*arguments, values=None):
    """What the command prints."""
    command = ["helm", *arguments, *([] if values is None else ["--values", "-"])]
    result = subprocess.run(
        command,
        input=json.dumps(values),
        capture_output=True,
        text=True,
        timeout=PATIENCE,
        check=False,
    )
    if result.returncode != 0:
        raise HelmError(result.stdout + result.stderr)
    return result.stdout


class Release:
    def __init__(self, values, chart=CHART, name="keygate"):
        text = helm("template", name, chart, "--namespace", "shop", values=values)
        self.objects = [found for found in yaml.safe_load_all(text) if found]

    def all(self, *kinds):
        return [found for found in self.objects if found["kind"] in kinds]

    def get(self, kind, name="keygate"):
        (found,) = (each for each in self.all(kind) if each["metadata"]["name"] == name)
        return found

    def selected(self, labels):
        """The one workload whose pods have these labels."""
        (workload,) = (
            each
            for each in self.all("Deployment", "StatefulSet", "CronJob")
            if labels.items() <= template(each)["metadata"]["labels"].items()
        )
        return workload

    def files(self, volume, secrets):
        """What a ConfigMap or Secret volume holds."""
        if "configMap" in volume:
            return self.get("ConfigMap", volume["configMap"]["name"])["data"]
        if "secret" not in volume:
            return {}
        data = secrets[volume["secret"]["secretName"]]
        items = volume["secret"].get("items")
        return {item["path"]: data[item["key"]] for item in items} if items else data

    def address(self, name):
        """Where a Service sends its traffic."""
        spec = self.get("Service", name)["spec"]
        port = spec["ports"][0]
        assert port["targetPort"] in container_ports(self.selected(spec["selector"])).values()
        return f"{port['name']}://{POD_IP}:{port['targetPort']}"


def template(workload):
    return workload["spec"].get("jobTemplate", workload)["spec"]["template"]


def containers(workload):
    pod = template(workload)["spec"]
    return pod.get("initContainers", []) + pod["containers"]


def container_ports(workload):
    ports = [port for each in containers(workload) for port in each.get("ports", [])]
    return {port["name"]: port["containerPort"] for port in ports}


def call(url, token=None, method="GET", **options):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    return requests.request(method, url, headers=headers, timeout=PATIENCE, **options)


def first_key(release, service="keygate-admin", token=OPERATOR_TOKEN, **options):
    url, tenant = release.address(service) + "/operator/tenants", {"name": "Acme", "id": "acme"}
    reply = call(url, token, "POST", json=tenant, **options)
    assert reply.status_code == 201, reply.text
    return reply.json()["admin_key"]["secret"]


def example_chart(folder):
    """The sidecar example after `helm dependency update`, which writes into its folder."""
    chart = shutil.copytree(CHART, folder / "helm") / "examples/sidecar"
    helm("dependency", "update", "--skip-refresh", chart)
    return chart
