"""A real Kubernetes API server and its etcd, on loopback. It has no node, so it starts no pod."""

import contextlib
import json
import os
import secrets
import subprocess
from pathlib import Path

import trustme

from tests.stack import tool
from tests.support import background, eventually, free_port


class Cluster:
    def __init__(self, folder):
        self.folder = folder
        self._port = free_port()
        self._token = secrets.token_hex()
        self._kubectl = tool("kubectl")
        # Nothing is inherited, so that no command can reach a cluster of the user's own.
        self.environment = {
            "HOME": str(folder),
            "KUBECONFIG": str(self.kubeconfig("admin", self._token)),
            "PATH": os.pathsep.join([str(Path(self._kubectl).parent), os.environ["PATH"]]),
        }

    def __enter__(self):
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.folder / "api-ca.pem")
        certificate = authority.issue_cert("127.0.0.1")
        certificate.private_key_and_cert_chain_pem.write_to_path(self.folder / "api.pem")
        (self.folder / "tokens.csv").write_text(f"{self._token},admin,admin,system:masters\n")

        etcd_url = f"http://127.0.0.1:{free_port()}"
        etcd = [
            tool("etcd"),
            "--data-dir=etcd",
            f"--listen-client-urls={etcd_url}",
            f"--advertise-client-urls={etcd_url}",
            f"--listen-peer-urls=http://127.0.0.1:{free_port()}",
        ]
        api_server = [
            tool("kube-apiserver"),
            f"--etcd-servers={etcd_url}",
            "--bind-address=127.0.0.1",
            f"--secure-port={self._port}",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",  # Any other refuses a loopback address.
            "--tls-cert-file=api.pem",
            "--tls-private-key-file=api.pem",
            "--token-auth-file=tokens.csv",
            "--authorization-mode=RBAC",
            "--service-account-issuer=test",
            "--service-account-key-file=api.pem",
            "--service-account-signing-key-file=api.pem",
            "--service-cluster-ip-range=10.0.0.0/24",
        ]
        with contextlib.ExitStack() as stack:
            log = stack.enter_context((self.folder / "cluster.log").open("w"))
            for command in (etcd, api_server):
                stack.enter_context(
                    background(command, cwd=self.folder, env=self.environment, stderr=log)
                )
            eventually(self._is_ready, seconds=120)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _is_ready(self):
        checks = (["--raw=/readyz"], ["namespace", "default"])
        return all(self.run("get", *check).returncode == 0 for check in checks)

    def kubeconfig(self, user, token):
        """Write a client's configuration for this cluster, and return its path."""
        server = {
            "server": f"https://127.0.0.1:{self._port}",
            "certificate-authority": str(self.folder / "api-ca.pem"),
        }
        config = {
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": user, "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": user}}],
            "current-context": "test",
        }
        path = self.folder / f"{user}.kubeconfig"
        path.write_text(json.dumps(config))
        return path

    def run(self, *arguments, stdin=""):
        """Run kubectl, and return the finished process."""
        command = [self._kubectl, *arguments]
        return subprocess.run(
            command, input=stdin, env=self.environment, capture_output=True, text=True, timeout=120
        )

    def kubectl(self, *arguments, stdin=""):
        """Run kubectl, which must succeed, and return what it printed."""
        done = self.run(*arguments, stdin=stdin)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def get(self, kind, name):
        return json.loads(self.kubectl("get", kind, name, "--output=json"))
