"""The manifests on a real API server, with the pods' programs run on loopback by the tests."""

import base64
import contextlib
import copy
import json
import os
import re
import subprocess
from urllib.parse import urlencode, urlsplit

import grpc
import pytest
import trustme
import yaml

from fawac.v1.policy_pb2 import GetActionRequest
from fawac.v1.policy_pb2_grpc import PolicyServiceStub
from fawac_client import Security
from fawac_serving.store.sql.database import CONSOLE_CONNECTIONS, engine_for
from tests.deploy.cluster import Cluster
from tests.stack import TOOLS, RealAlertmanager
from tests.support import ROOT, background, eventually, fetch, free_port, program

GUIDE = (ROOT / "docs/deploy.md").read_text()
MANIFESTS = "\n---\n".join(path.read_text() for path in sorted(ROOT.glob("deploy/kubernetes/*")))
RESOURCES = {
    (each["kind"], each["metadata"]["name"]): each for each in yaml.safe_load_all(MANIFESTS)
}
DRY_RUN = ("apply", "--dry-run=server", "--validate=strict", "--warnings-as-errors", "--filename=-")
SPARE_CONNECTIONS = 8  # PostgreSQL reserves 3 for superusers, and people and backups need some.


def pod_of(name):
    workload = RESOURCES.get(("Deployment", name)) or RESOURCES["StatefulSet", name]
    return copy.deepcopy(workload["spec"]["template"])


def container_of(name):
    (container,) = pod_of(name)["spec"]["containers"]
    return container


def settings_of(name):
    """Return a container's plain environment variables and its `name=value` arguments."""
    container = container_of(name)
    variables = {each["name"]: each.get("value") for each in container.get("env", [])}
    return variables | dict(each.split("=", 1) for each in container.get("args", []) if "=" in each)


def reached_by(service_name, port):
    """Return the name of the workload that a Service's port leads to, and its container's port."""
    service = RESOURCES["Service", service_name]["spec"]
    (target,) = [each.get("targetPort", port) for each in service["ports"] if each["port"] == port]
    (reached,) = [
        (name, each["containerPort"])
        for kind, name in RESOURCES
        if kind in ("Deployment", "StatefulSet")
        and service["selector"].items() <= pod_of(name)["metadata"]["labels"].items()
        for each in container_of(name)["ports"]
        if target in (each["name"], each["containerPort"])
    ]
    return reached


def test_the_most_replicas_fit_postgresqls_connections():
    replicas = RESOURCES["HorizontalPodAutoscaler", "fawac"]["spec"]["maxReplicas"]
    surge = RESOURCES["Deployment", "fawac"]["spec"]["strategy"]["rollingUpdate"]["maxSurge"]
    # A rollout does not wait for terminating pods, so every old one may still be connected.
    pods = replicas + surge + replicas
    pool = engine_for(settings_of("fawac")["FAWAC_DATABASE"]).pool
    connections_a_pod = pool.size() + pool._max_overflow + CONSOLE_CONNECTIONS

    allowed = int(settings_of("fawac-postgres").get("max_connections", 100))
    assert pods * connections_a_pod + SPARE_CONNECTIONS <= allowed


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("fawac", "FAWAC_PUBLIC_URL"),
        ("fawac-prometheus", "--web.external-url"),
        ("fawac-alertmanager", "--web.external-url"),
    ],
)
def test_links_lead_to_the_ports_that_the_guide_forwards(name, setting):
    link = urlsplit(settings_of(name)[setting])
    (service,) = re.findall(rf"kubectl port-forward service/(\S+) {link.port}\b", GUIDE)
    assert link.hostname == "localhost" and reached_by(service, link.port) == (name, link.port)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as running:
        running.kubectl("create", "namespace", "empty")
        yield running


def test_the_manifests_pass_a_server_side_dry_run(cluster):
    printed = cluster.kubectl(*DRY_RUN, "--namespace=empty", stdin=MANIFESTS)
    assert printed.count("created (server dry run)") == len(RESOURCES)


@pytest.mark.parametrize(
    ("right", "wrong", "refusal"),
    [
        ("readinessProbe:", "readynessProbe:", "unknown field"),
        ("labels: {app: fawac}", "labels: {app: other}", "`selector` does not match"),
        ("{name: tls, mountPath", "{name: ssl, mountPath", 'Not found: "ssl"'),
    ],
)
def test_the_dry_run_refuses_a_broken_manifest(cluster, right, wrong, refusal):
    done = cluster.run(*DRY_RUN, "--namespace=empty", stdin=MANIFESTS.replace(right, wrong))
    assert done.returncode != 0 and refusal in done.stderr


def install_as_the_guide_says(cluster, folder):
    """The certificate is for the Service's name, and for no address."""
    authority = trustme.CA()
    certificate = authority.issue_cert("fawac")
    authority.cert_pem.write_to_path(folder / "ca.pem")
    certificate.cert_chain_pems[0].write_to_path(folder / "server.pem")
    certificate.private_key_pem.write_to_path(folder / "server.key")
    (folder / "deploy").symlink_to(ROOT / "deploy")
    (commands,) = [each for each in re.findall("```sh(.*?)```", GUIDE, re.S) if "apply" in each]
    subprocess.run(["bash", "-ec", commands], cwd=folder, env=cluster.environment, check=True)


def mount_volumes(cluster, name, root):
    """Write a pod's volumes under `root`, and return its arguments with their paths moved there."""
    volumes = {each["name"]: each for each in pod_of(name)["spec"]["volumes"]}
    for mount in container_of(name)["volumeMounts"]:
        volume = volumes[mount["name"]]
        files = {}
        if "secret" in volume:
            encoded = cluster.get("secret", volume["secret"]["secretName"])["data"]
            files = {key: base64.b64decode(value).decode() for key, value in encoded.items()}
        elif "configMap" in volume:
            files = cluster.get("configmap", volume["configMap"]["name"])["data"]

        folder = root / mount["mountPath"].lstrip("/")
        folder.mkdir(parents=True)
        for key, text in files.items():
            (folder / key).write_text(text)

    arguments = [re.sub(r"=(/\w)", rf"={root}\1", each) for each in container_of(name)["args"]]
    paths = re.findall(rf"={root}/(\S+)", " ".join(arguments))
    assert [path for path in paths if not (root / path).exists()] == []
    return arguments


def register_replica(cluster, web_port):
    """Do what a controller and a node would: make a replica's pod, and report it as running."""
    pod = {"apiVersion": "v1", "kind": "Pod"} | pod_of("fawac")
    pod["metadata"]["name"] = "replica"
    cluster.kubectl("create", "serviceaccount", "default")
    cluster.kubectl("create", "--filename=-", stdin=json.dumps(pod).replace("9464", str(web_port)))
    status = json.dumps({"status": {"phase": "Running", "podIP": "127.0.0.1"}})
    cluster.kubectl("patch", "pod/replica", "--subresource=status", f"--patch={status}")


def run_prometheus(cluster, root, alertmanager, address):
    """Run the shipped Prometheus, with its own service account's rights in the cluster."""
    arguments = mount_volumes(cluster, "fawac-prometheus", root)
    path = root / settings_of("fawac-prometheus")["--config.file"].lstrip("/")
    config = yaml.safe_load(path.read_text().replace("_interval: 5s", "_interval: 500ms"))

    (targets,) = config["alerting"]["alertmanagers"][0]["static_configs"]
    assert targets["targets"] == [urlsplit(settings_of("fawac")["FAWAC_ALERTMANAGER"]).netloc]
    targets["targets"] = [alertmanager.address]

    # In a pod, it would find the API server, its token and its namespace in files.
    account = pod_of("fawac-prometheus")["spec"]["serviceAccountName"]
    token = cluster.kubectl("create", "token", account).strip()
    (discovery,) = config["scrape_configs"][0]["kubernetes_sd_configs"]
    assert discovery["namespaces"] == {"own_namespace": True}
    discovery["namespaces"] = {"names": ["default"]}
    discovery["kubeconfig_file"] = str(cluster.kubeconfig(account, token))

    path.write_text(yaml.safe_dump(config))
    prometheus = program(f"{TOOLS}/prometheus")  # Debian's is built without Kubernetes discovery.
    return background([prometheus, *arguments, f"--web.listen-address={address}"])


def exceed_cost_limit(server, security):
    request = GetActionRequest(
        observation=[0, 0, 0], robot_id="r", episode_id="e", step=1, cost_so_far=30
    )
    service_name = ("grpc.ssl_target_name_override", "fawac")
    with security.channel(grpc, server.address, service_name) as channel:
        PolicyServiceStub(channel).GetAction(request, metadata=security.metadata, timeout=20)


def test_a_replica_is_scraped_by_its_ip_and_pages_with_a_link(cluster, serve, arms, tmp_path):
    install_as_the_guide_says(cluster, tmp_path)
    settings = settings_of("fawac")
    pushes_to = urlsplit(settings["FAWAC_ALERTMANAGER"])
    assert reached_by(pushes_to.hostname, pushes_to.port) == ("fawac-alertmanager", 9093)
    prometheus = f"127.0.0.1:{free_port()}"

    def query(expression):
        reply = fetch(f"http://{prometheus}/api/v1/query?{urlencode({'query': expression})}")
        return json.loads(reply)["data"]["result"]

    with contextlib.ExitStack() as stack:
        flags = mount_volumes(cluster, "fawac-alertmanager", tmp_path / "alertmanager-pod")
        manager = stack.enter_context(RealAlertmanager(tmp_path, flags))
        variables = {
            "FAWAC_ALERTMANAGER": manager.url,
            "FAWAC_PUBLIC_URL": settings["FAWAC_PUBLIC_URL"],
        }
        flags = mount_volumes(cluster, "fawac", tmp_path / "fawac-pod")
        server = serve(*arms, *flags, env=os.environ | variables)
        register_replica(cluster, urlsplit(server.url).port)
        stack.enter_context(run_prometheus(cluster, tmp_path / "pod", manager, prometheus))

        (scraped,) = eventually(lambda: query('fawac_alertmanager_up{job="fawac"} == 1'), 60)
        assert f"https://{scraped['metric']['instance']}" == server.url
        assert len(query("up")) == 1  # The gRPC port is not a target.

        token = (tmp_path / "fawac-pod/secrets/fawac/robot-token").read_text()
        exceed_cost_limit(server, Security(token, ca=tmp_path / "ca.pem"))
        (page,) = eventually(lambda: manager.notified(robot="r", kind="budget_spent"))

    assert page["annotations"]["incident"].startswith(settings["FAWAC_PUBLIC_URL"] + "/incidents/")
    own_url = settings_of("fawac-alertmanager")["--web.external-url"]
    assert manager.notifications[-1]["externalURL"] == own_url
