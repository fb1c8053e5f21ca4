"""The chart, rendered by Helm, and its pods' commands run as local processes."""

import json
import re
import socket
import subprocess
import tomllib

import kubernetes_validate
import pytest
import yaml
from chart import (
    CHART,
    CREDENTIALS,
    POD_IP,
    HelmError,
    Release,
    call,
    container_ports,
    containers,
    example_chart,
    first_key,
    helm,
    template,
)
from harness import (
    KEYGATE,
    OPERATOR_TOKEN,
    PATIENCE,
    ROOT,
    Process,
    environment,
    eventually,
    free_port,
)

MINIMAL = {"image": {"repository": "acme/keygate"}, "upstream": "http://orders:8000"}
WITH_REDIS = {"redis": {"enabled": True}, "secrets": {"storePassword": {"name": "keygate"}}}
PEERS = [{"namespaceSelector": {"matchLabels": {"team": "platform"}}}]
NOTE = {"example.com/note": "true"}
EVERYTHING = WITH_REDIS | {
    "config": '[proxy]\ntrusted_proxies = ["10.0.0.0/8"]\n',
    "tls": {"proxy": "tls", "admin": "tls"},
    "autoscaling": {"enabled": True},
    "secrets": {"storePassword": {"name": "keygate"}, "operatorToken": {"name": "keygate"}},
    "service": {
        "proxy": {
            "type": "LoadBalancer",
            "externalTrafficPolicy": "Local",
            "loadBalancerSourceRanges": ["192.0.2.0/24", "2001:db8::/32"],
            "appProtocol": "kubernetes.io/wss",
        }
    },
    "httpRoute": {"enabled": True, "parentRefs": [{"name": "public"}], "hostnames": ["*.api.test"]},
    "ingress": {
        "enabled": True,
        "className": "traefik",
        "hosts": ["a.test", "*.b.test"],
        "tls": [{"secretName": "tls", "hosts": ["a.test"]}],
        "annotations": NOTE,
    },
    "backup": {"enabled": True, "timeZone": "Europe/Paris", "ca": {"name": "tls"}},
    "serviceAccount": {"create": True, "annotations": NOTE},
    "annotations": NOTE,
    "podAnnotations": NOTE,
    "networkPolicy": {"enabled": True, "adminFrom": PEERS, "egress": [{"to": PEERS}]},
    "monitoring": {"serviceMonitor": True, "prometheusRule": True, "dashboard": True},
    "extraEnv": [{"name": "KEYGATE_LOG_ACCESS", "value": "true"}],
    "extraVolumes": [{"name": "roots", "configMap": {"name": "roots"}}],
    "extraVolumeMounts": [{"name": "roots", "mountPath": "/etc/roots"}],
    "podLabels": {"team": "platform"},
    "imagePullSecrets": [{"name": "pull"}],
    "tolerations": [{"operator": "Exists"}],
}
FORWARD_AUTH = {
    "image": MINIMAL["image"],
    "mode": "forward-auth",
    "forwardAuth": {"body": "unchecked"},
    "networkPolicy": {"enabled": True, "forwardAuthFrom": PEERS},
}
SIDECAR = {"image": MINIMAL["image"], "monitoring": {"podMonitor": True}}


class Node:
    """The kubelet's part: fills volumes, starts containers in order and awaits their probes."""

    def __init__(self, stack, folder):
        self.stack, self.folder = stack, folder
        self.secrets = {"keygate": CREDENTIALS}
        self.running, self.variables = {}, {}

    def install(self, release):
        self.release = release
        for workload in release.all("StatefulSet") + release.all("Deployment"):
            for container in containers(workload):
                self.start(container, workload["spec"]["template"]["spec"]["volumes"])

    def run(self, container, *command, **options):
        """Like `kubectl exec`, in a folder of its own."""
        folder = self.folder / "working"
        folder.mkdir(exist_ok=True)
        variables = environment(self.variables[container])
        return subprocess.check_output([KEYGATE, *command], env=variables, cwd=folder, **options)

    def start(self, container, volumes):
        sources = {volume["name"]: volume for volume in volumes}
        # Mount points become folders here, and the Redis Service's name an address.
        moved = {"//keygate-redis:": f"//{POD_IP}:"}
        for mount in container.get("volumeMounts", []):
            folder = self.folder / mount["name"]
            folder.mkdir(exist_ok=True)
            for name, text in self.release.files(
                sources.get(mount["name"], {}), self.secrets
            ).items():
                (folder / name).write_text(text)
            moved[mount["mountPath"]] = str(folder)

        def local(text):
            return re.sub("|".join(moved), lambda match: moved[match[0]], text)

        command = container.get("command", [KEYGATE]) + container.get("args", [])
        variables = {each["name"]: local(each["value"]) for each in container.get("env", [])}
        self.variables[container["name"]] = variables
        process = Process([local(word) for word in command], self.service_links() | variables)
        self.running[container["name"]] = self.stack.enter_context(process)
        for name in ("startupProbe", "livenessProbe", "readinessProbe"):
            if probe := container.get(name):
                eventually(name, lambda probe=probe: passes(probe, process))

    def service_links(self):
        """The variables that Kubernetes adds for each Service of the namespace."""
        variables = {}
        for service in self.release.all("Service"):
            name = service["metadata"]["name"].upper().replace("-", "_")
            port = service["spec"]["ports"][0]
            number, link = str(port["port"]), f"{name}_PORT_{port['port']}_TCP"
            for suffix in ("_SERVICE_PORT", "_SERVICE_PORT_" + port["name"].upper()):
                variables[name + suffix] = number
            variables[f"{name}_SERVICE_HOST"] = variables[f"{link}_ADDR"] = POD_IP
            variables[f"{name}_PORT"] = variables[link] = f"tcp://{POD_IP}:{number}"
            variables |= {f"{link}_PORT": number, f"{link}_PROTO": "tcp"}
        return variables


def reachable(port):
    with socket.socket() as probe:
        return probe.connect_ex((POD_IP, port)) == 0


def passes(probe, process):
    assert process.child.poll() is None, process.output()
    target = probe.get("httpGet") or probe["tcpSocket"]
    if not reachable(target["port"]):
        return False
    return "path" not in target or call(f"http://{POD_IP}:{target['port']}{target['path']}").ok


def free_ports():
    return {"ports": {name: free_port() for name in ("proxy", "admin", "ops", "forwardAuth")}}


@pytest.fixture
def node(stack, tmp_path):
    return Node(stack, tmp_path)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    return example_chart(tmp_path_factory.mktemp("chart"))


@pytest.fixture(params=["embedded", "everything", "sidecar", "forward-auth"])
def variant(request, example):
    """Values, and the chart that they are for."""
    return {
        "embedded": (MINIMAL, CHART),
        "everything": (MINIMAL | EVERYTHING, CHART),
        "forward-auth": (FORWARD_AUTH, CHART),
        "sidecar": ({"keygate": SIDECAR}, example),
    }[request.param]


@pytest.fixture
def certificate(tmp_path):
    """A folder with tls.crt and tls.key, for the pod's address."""
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=pod"
    command += f" -addext subjectAltName=IP:{POD_IP} -addext basicConstraints=CA:FALSE"
    command += " -out tls.crt -keyout tls.key"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    return tmp_path


def test_strict_lint_passes(variant):
    values, chart = variant

    report = helm("lint", chart, "--strict", "--kube-version", "v1.29.0", values=values)

    assert "1 chart(s) linted, 0 chart(s) failed" in report


@pytest.mark.parametrize("version", ["1.29", kubernetes_validate.utils.latest_version()])
def test_manifests_are_valid_for_the_oldest_and_newest_kubernetes(variant, version):
    objects = Release(*variant).objects
    custom = ("monitoring.coreos.com/v1", "gateway.networking.k8s.io/v1")
    built_in = [each for each in objects if each["apiVersion"] not in custom]

    assert {"Deployment", "Service", "ConfigMap"} <= {each["kind"] for each in built_in}
    for each in built_in:
        kubernetes_validate.validate(each, version, strict=True)


def test_every_container_is_unprivileged_with_a_read_only_root(variant):
    for workload in Release(*variant).all("Deployment", "StatefulSet", "CronJob"):
        for context in (container["securityContext"] for container in containers(workload)):
            assert context["runAsNonRoot"] and context["readOnlyRootFilesystem"]
            assert not context["allowPrivilegeEscalation"]
            assert context["capabilities"] == {"drop": ["ALL"]}


def test_default_gateway_keeps_its_keys_across_a_restart(node, upstream):
    release = Release(
        MINIMAL | free_ports() | {"upstream": upstream.url, "drain": {"delaySeconds": 0}}
    )
    node.install(release)
    token = (node.folder / "keygate-data/store/operator-token").read_text().strip()
    key = first_key(release, token=token)

    node.running["keygate"].child.terminate()
    assert node.running["keygate"].child.wait(PATIENCE) == 0
    node.install(release)

    assert call(release.address("keygate") + "/v1/events", key).status_code == 200
    assert upstream.seen[0].headers["X-Keygate-Tenant-Id"] == "acme"
    assert release.get("Deployment")["spec"]["strategy"] == {"type": "Recreate"}


def test_volumes_of_keys_and_backups_survive_helm_argo_cd_and_flux():
    values = {"backup": {"enabled": True}, "secrets": {"operatorToken": {"name": "keygate"}}}
    release = Release(MINIMAL | values | {"persistence": {"annotations": NOTE}})
    kept = {
        "helm.sh/resource-policy": "keep",
        "argocd.argoproj.io/sync-options": "Prune=false,Delete=false",
        "kustomize.toolkit.fluxcd.io/prune": "disabled",
    }

    assert release.get("PersistentVolumeClaim")["metadata"]["annotations"] == kept | NOTE
    assert release.get("PersistentVolumeClaim", "keygate-backup")["metadata"]["annotations"] == kept


@pytest.mark.parametrize(
    "extra", [[], [{"name": "KEYGATE_STORE_URL", "value": "/var/lib/keygate/other"}]]
)
def test_commands_in_the_pod_find_its_store_settings_and_token(
    node, upstream, start_gateway, extra
):
    old = start_gateway()
    key = old.tenant(id="acme")["admin_key"]["secret"]
    backup = old.call("admin", "GET", "/operator/backup", OPERATOR_TOKEN).content
    values = {"upstream": upstream.url, "drain": {"delaySeconds": 0}}
    release = Release(MINIMAL | free_ports() | values | {"extraEnv": extra})
    node.install(release)

    node.run("keygate", "restore", "-", input=backup)

    eventually("the key", lambda: call(release.address("keygate") + "/v1/events", key).ok)
    assert b"acme" in node.run("keygate", "tenants", "list")
    assert b"acme" in node.run("keygate", "backup", "-")
    assert b"ok" in node.run("keygate", "check")
    assert list((node.folder / "working").iterdir()) == []


def test_forward_auth_mode_needs_no_upstream_and_opens_only_its_own_port(node):
    ports = free_ports()
    release = Release(FORWARD_AUTH | ports | {"drain": {"delaySeconds": 0}})
    node.install(release)
    token = (node.folder / "keygate-data/store/operator-token").read_text().strip()

    check = release.address("keygate-forward-auth") + "/envoy/v1/events"

    assert call(check, first_key(release, token=token)).headers["X-Keygate-Tenant-Id"] == "acme"
    assert call(check).status_code == 401
    assert not reachable(ports["ports"]["proxy"])
    rules = release.get("NetworkPolicy")["spec"]["ingress"]
    assert {rule["ports"][0]["port"]: rule.get("from") for rule in rules} == {
        ports["ports"]["forwardAuth"]: PEERS,
        ports["ports"]["ops"]: None,
    }


def test_protect_all_guards_paths_that_no_route_names(node, upstream):
    values = {"upstream": upstream.url, "protectAll": True, "drain": {"delaySeconds": 0}}
    release = Release(MINIMAL | free_ports() | values)
    node.install(release)
    token = (node.folder / "keygate-data/store/operator-token").read_text().strip()

    url = release.address("keygate") + "/any/path"

    assert call(url, first_key(release, token=token)).status_code == 200
    assert call(url).status_code == 401


def test_extra_variable_replaces_the_charts():
    token = {"secretKeyRef": {"name": "other", "key": "token"}}
    extra = [
        {"name": "KEYGATE_LOG_FORMAT", "value": "json"},
        {"name": "KEYGATE_LOG_FORMAT", "value": "text"},
        {"name": "KEYGATE_OPERATOR_TOKEN", "valueFrom": token},
    ]

    (container,) = containers(Release(MINIMAL | EVERYTHING | {"extraEnv": extra}).get("Deployment"))

    names = [variable["name"] for variable in container["env"]]
    assert len(names) == len(set(names))
    assert container["env"][-2:] == extra[1:]
    assert "KEYGATE_OPERATOR_TOKEN_FILE" not in names


def test_extra_values_may_be_left_empty_or_unquoted():
    given = {"RATIO": 0.01, "QUEUE": 2000000, "OFF": False, "TEXT": "a"}
    extra = [{"name": name, "value": value} for name, value in given.items()]
    empty = {"extraVolumes": None, "extraVolumeMounts": None}

    (container,) = containers(Release(MINIMAL | empty | {"extraEnv": extra}).get("Deployment"))

    assert [each["value"] for each in container["env"][-4:]] == ["0.01", "2000000", "false", "a"]


@pytest.mark.parametrize("name", ["1api", "my.api"])
def test_release_name_that_no_service_can_have_is_refused(name):
    values = "--set=image.repository=k,upstream=http://a"

    with pytest.raises(HelmError, match="set fullnameOverride"):
        helm("template", name, CHART, values)
    assert "name: api-admin" in helm("template", name, CHART, values + ",fullnameOverride=api")


@pytest.mark.parametrize(
    "values",
    [
        {"config": '[assertion]\nkey = "/etc/assertion/key.pem"\n'},
        {"extraEnv": [{"name": "KEYGATE_ASSERTION_KEY", "value": "/etc/assertion/key.pem"}]},
    ],
)
def test_keys_that_verify_assertions_have_a_service(values):
    assert Release(MINIMAL | values).address("keygate-ops") == f"ops://{POD_IP}:8082"


def test_images_have_full_names_which_need_no_search_list(example):
    workloads = Release({"keygate": SIDECAR}, example).all("Deployment", "StatefulSet")

    images = {each["name"]: each["image"] for one in workloads for each in containers(one)}

    assert {images[name].split("/")[0] for name in ("app", "redis")} == {"docker.io"}


def test_route_and_ingress_lead_to_the_proxy_service():
    release = Release(MINIMAL | EVERYTHING)
    (port,) = release.get("Service")["spec"]["ports"]

    route = release.get("HTTPRoute")["spec"]
    ((backend,),) = (rule["backendRefs"] for rule in route["rules"])
    assert (backend["name"], backend["port"]) == ("keygate", port["port"])
    assert (route["parentRefs"], route["hostnames"]) == ([{"name": "public"}], ["*.api.test"])
    rules = release.get("Ingress")["spec"]["rules"]
    assert {rule["host"]: rule["http"]["paths"][0]["backend"]["service"] for rule in rules} == {
        host: {"name": "keygate", "port": {"number": port["port"]}}
        for host in ("a.test", "*.b.test")
    }
    (anywhere,) = Release(MINIMAL | {"ingress": {"enabled": True}}).get("Ingress")["spec"]["rules"]
    assert "host" not in anywhere
    assert Release(MINIMAL).all("HTTPRoute", "Ingress", "CronJob", "ServiceAccount") == []


def test_services_name_their_protocol_and_source_ranges():
    plain, secured = Release(MINIMAL), Release(MINIMAL | EVERYTHING)

    def protocols(release):
        services = [release.get("Service", name) for name in ("keygate", "keygate-admin")]
        return [service["spec"]["ports"][0]["appProtocol"] for service in services]

    assert protocols(plain) == ["http", "http"]
    assert protocols(secured) == ["kubernetes.io/wss", "https"]
    assert secured.get("Service")["spec"]["loadBalancerSourceRanges"][0] == "192.0.2.0/24"


def test_annotations_and_service_account_reach_their_objects():
    release = Release(MINIMAL | EVERYTHING)
    deployment, job = release.get("Deployment"), release.get("CronJob", "keygate-backup")

    for each in [deployment, template(deployment), *release.all("ServiceAccount", "Ingress")]:
        assert NOTE.items() <= each["metadata"]["annotations"].items()
    for workload in (deployment, job):
        assert release.get("ServiceAccount", template(workload)["spec"]["serviceAccountName"])


def test_backup_job_is_let_through_to_the_admin_port_and_gets_no_traffic():
    release = Release(MINIMAL | EVERYTHING)
    job = release.get("CronJob", "keygate-backup")

    (rule,) = (
        rule
        for rule in release.get("NetworkPolicy")["spec"]["ingress"]
        if rule["ports"] == [{"port": 8081}]
    )

    assert rule["from"][:-1] == PEERS
    assert release.selected(rule["from"][-1]["podSelector"]["matchLabels"]) == job
    assert release.selected(release.get("Service")["spec"]["selector"])["kind"] == "Deployment"
    assert "--url=https://keygate-admin.shop.svc:8081" in containers(job)[0]["args"]


def test_longest_release_name_gives_names_that_kubernetes_accepts():
    values = FORWARD_AUTH | {name: EVERYTHING[name] for name in ("backup", "secrets")}

    release = Release(values, name="x" * 53)

    for each in release.objects:
        assert len(each["metadata"]["name"]) <= (52 if each["kind"] == "CronJob" else 63)


def test_gateway_takes_tls_and_credentials_from_existing_secrets(
    node, stack, upstream, certificate
):
    port, password = free_port(), CREDENTIALS["store-password"].strip()
    redis = f"redis-server --bind {POD_IP} --port 0 --tls-port {port} --tls-ca-cert-file tls.crt"
    redis += " --tls-cert-file tls.crt --tls-key-file tls.key --user default off"
    redis += " --user gateway on ~* +@all"
    stack.enter_context(Process([*redis.split(), f">{password}"], cwd=certificate))
    node.secrets["tls"] = {file.name: file.read_text() for file in certificate.glob("tls.*")}
    store = {"url": f"rediss://{POD_IP}:{port}", "username": "gateway"}
    ours = {"name": "keygate"}
    values = {
        "upstream": upstream.url,
        "store": store | {"ca": {"name": "tls", "key": "tls.crt"}, "tls": "tls"},
        "secrets": {"operatorToken": ours, "storePassword": ours, "sealingKey": ours},
        "tls": {"proxy": "tls", "admin": "tls"},
        "drain": {"delaySeconds": 0},
    }
    release = Release(MINIMAL | free_ports() | values)
    trust = {"verify": str(certificate / "tls.crt")}

    node.install(release)

    admin = first_key(release, **trust)
    sealed = {"name": "agent", "role": "read_only", "retrievable": True}
    key = call(release.address("keygate-admin") + "/v1/keys", admin, "POST", json=sealed, **trust)
    assert release.address("keygate").startswith("https://")
    assert call(release.address("keygate") + "/v1/events", key.json()["secret"], **trust).ok


def test_sidecar_is_the_only_way_into_the_example_app(node, example):
    port = free_port()
    values = {"upstream": f"http://127.0.0.1:{port}", "redis": {"port": free_port()}}
    values |= SIDECAR | free_ports() | {"fullnameOverride": "keygate"}
    release = Release({"port": port, "keygate": values}, example, "orders")

    node.install(release)

    orders = release.address("keygate") + "/v1/orders"
    assert call(orders, first_key(release)).json() == {"tenant_id": "acme"}
    assert call(orders).status_code == 401
    assert not reachable(port)
    (deployment,) = release.all("Deployment")
    (sidecar,) = deployment["spec"]["template"]["spec"]["initContainers"]
    assert (sidecar["name"], sidecar["restartPolicy"]) == ("keygate", "Always")


def test_sidecar_without_admin_is_ready_and_holds_only_the_stores_secret(node, example):
    port, ports = free_port(), free_ports()
    values = {"upstream": f"http://127.0.0.1:{port}", "admin": {"enabled": False}}
    values |= SIDECAR | ports | {"redis": {"port": free_port()}}
    release = Release({"port": port, "keygate": values}, example)

    node.install(release)

    assert not reachable(ports["ports"]["admin"])
    assert "keygate-admin" not in json.dumps(release.objects)
    assert "operator-token" not in json.dumps(release.objects)


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"replicas": 2}, "several replicas need Redis: the embedded store serves one process"),
        ({"autoscaling": {"enabled": True}}, "several replicas need Redis"),
        ({"mode": "sidecar"}, "sidecars need Redis"),
        ({"admin": {"enabled": False}}, "nothing else can put keys into an embedded store"),
        ({"image": {"repository": ""}}, "no keygate image is published"),
        ({"upstream": ""}, "set upstream"),
        ({"redis": {"enabled": True}}, "needs secrets.storePassword.name"),
        (WITH_REDIS | {"store": {"url": "redis://cache"}}, "store.url or redis.enabled"),
        ({"store": {"url": "redis://:hunter2@cache:6379"}}, "store.url holds a password"),
        ({"monitoring": {"podMonitor": True, "serviceMonitor": True}}, "counted twice"),
        ({"autoscaling": {"minReplicas": 11}}, "above autoscaling.maxReplicas"),
        ({"ports": {"ops": 8080}}, "must differ"),
        (FORWARD_AUTH | {"ports": {"ops": 8083}}, "must differ"),
        ({"mode": "forward-auth"}, "set forwardAuth.body"),
        ({"forwardAuth": {"body": "sent"}}, "needs mode: forward-auth"),
        (FORWARD_AUTH | {"networkPolicy": {"enabled": True}}, "set networkPolicy.forwardAuthFrom"),
        (FORWARD_AUTH | {"ingress": {"enabled": True}}, "route to your own Service"),
        ({"httpRoute": {"enabled": True}}, "set httpRoute.parentRefs"),
        ({"ingress": {"hosts": ["https://api.test"]}}, "/ingress/hosts"),
        ({"service": {"admin": {"loadBalancerSourceRanges": ["::/0"]}}}, "type: LoadBalancer"),
        ({"service": {"proxy": {"externalTrafficPolicy": "Local"}}}, "LoadBalancer or NodePort"),
        ({"backup": {"enabled": True}}, "secrets.operatorToken.name"),
        ({"replicaCount": 2}, "replicaCount"),
        ({"upstream": "orders:8000"}, "/upstream"),
    ],
)
def test_values_that_would_misbehave_are_refused_with_the_reason(values, reason):
    with pytest.raises(HelmError, match=reason):
        Release(MINIMAL | values)


def test_manuals_values_are_accepted():
    page = (ROOT / "docs/kubernetes.md").read_text()
    files = [text for text in re.findall(r"(?s)```yaml\n(.*?)```", page) if "image:" in text]
    fragments = re.findall(r"`((?:httpRoute|ingress): \{.*?)`", page)

    assert (len(files), len(fragments)) == (3, 2)
    for values in [*map(yaml.safe_load, files), *(MINIMAL | yaml.safe_load(f) for f in fragments)]:
        assert Release(values).get("Deployment")


def test_sidecar_template_is_refused_in_gateway_mode(example):
    with pytest.raises(HelmError, match="needs mode: sidecar"):
        Release({"keygate": SIDECAR | {"mode": "gateway"}}, example)


def test_autoscaler_and_disruption_budget_govern_the_gateways_pods():
    release = Release(MINIMAL | EVERYTHING)
    deployment = release.get("Deployment")

    target = release.get("HorizontalPodAutoscaler")["spec"]["scaleTargetRef"]
    budget = release.get("PodDisruptionBudget")["spec"]["selector"]["matchLabels"]
    assert release.get(target["kind"], target["name"]) == release.selected(budget) == deployment
    assert "replicas" not in deployment["spec"]


def test_network_policy_closes_the_admin_port_until_peers_are_named():
    def admitted(policy):
        rules = Release(MINIMAL | {"networkPolicy": policy}).get("NetworkPolicy")["spec"]["ingress"]
        return {rule["ports"][0]["port"]: rule.get("from", "anyone") for rule in rules}

    assert admitted({"enabled": True}) == {8080: "anyone", 8082: "anyone"}
    assert admitted({"enabled": True, "adminFrom": PEERS})[8081] == PEERS


def test_monitors_lead_to_the_ops_port(example):
    gateway, sidecar = Release(MINIMAL | EVERYTHING), Release({"keygate": SIDECAR}, example)

    monitor = gateway.get("ServiceMonitor")["spec"]
    labels = monitor["selector"]["matchLabels"].items()
    (ops,) = (
        each for each in gateway.all("Service") if labels <= each["metadata"]["labels"].items()
    )
    port = monitor["endpoints"][0]["port"]
    assert gateway.address(ops["metadata"]["name"]) == f"{port}://{POD_IP}:8082"

    monitor = sidecar.get("PodMonitor")["spec"]
    ports = container_ports(sidecar.selected(monitor["selector"]["matchLabels"]))
    assert ports[monitor["podMetricsEndpoints"][0]["port"]] == 8082


def test_packaged_chart_carries_the_alert_and_dashboard_files(tmp_path):
    helm("package", CHART, "--destination", tmp_path)
    (package,) = tmp_path.glob("*.tgz")

    release = Release(MINIMAL | EVERYTHING, package)

    alerts = yaml.safe_load((CHART / "monitoring/alerts.yaml").read_text())
    dashboard = (CHART / "monitoring/dashboard.json").read_text()
    assert release.get("PrometheusRule")["spec"] == alerts
    shipped = release.get("ConfigMap", "keygate-dashboard")["data"]["keygate.json"]
    assert json.loads(shipped) == json.loads(dashboard)


@pytest.mark.parametrize("restart", [True, False])
def test_new_configuration_replaces_the_pods_unless_told_not_to(restart):
    def pod(config):
        release = Release(MINIMAL | {"config": config, "restartOnConfigChange": restart})
        return release.get("Deployment")["spec"]["template"]

    assert (pod("") != pod("[cors]")) == restart


def test_default_image_tag_is_the_crates_version():
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]

    (container,) = containers(Release(MINIMAL).get("Deployment"))

    assert container["image"] == f"acme/keygate:{version}"
