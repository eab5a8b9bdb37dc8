"""The real programs that stand around a server, on loopback."""

import contextlib
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

from tests.support import ROOT, background, eventually, fetch, free_port, http_server, program

TOOLS = str(ROOT / ".venv/tools/bin")  # Where .ci/run installs what Debian does not have.


def tool(name):
    """Return the path of a program, preferring the one that .ci/run installed."""
    return shutil.which(name, path=TOOLS) or program(name)


def listens(address):
    host, port = address.split(":")
    socket.create_connection((host, int(port))).close()
    return True


class Postgres:
    _empty = None

    def __enter__(self):
        versions = sorted(map(str, Path("/usr/lib/postgresql").glob("*/bin")))
        self._control, self.port = program("pg_ctl", *versions), free_port()
        self._folder, self._as_user = Path(tempfile.mkdtemp()), []
        if os.geteuid() == 0:  # It refuses to run as root.
            shutil.chown(self._folder, "postgres")
            # Not Popen's `user`: that forks, and gRPC's fork handlers can crash the child.
            identity = ["--reuid=postgres", "--regid=postgres", "--init-groups"]
            self._as_user = [program("setpriv"), *identity]
        self._options = f"-h 127.0.0.1 -p {self.port} -k {self._folder}"
        self.url = f"postgresql://fawac@127.0.0.1:{self.port}/postgres"
        self._create()
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self._folder)

    def _create(self):
        """Copies the first empty cluster that was made, which is far quicker than making one."""
        data = self._folder / "data"
        if Postgres._empty:
            subprocess.run(["cp", "-a", f"{Postgres._empty.name}/data", data], check=True)
        else:
            self._run("initdb", "-o", "--username=fawac --auth=trust --no-sync --encoding=UTF8")
            Postgres._empty = tempfile.TemporaryDirectory()
            subprocess.run(["cp", "-a", data, Postgres._empty.name], check=True)

    def _run(self, *arguments, check=True):
        command = [*self._as_user, self._control, *arguments, "-D", self._folder / "data"]
        subprocess.run(command, check=check, cwd=self._folder, stdout=subprocess.DEVNULL)

    def start(self):
        self._run("start", "-l", self._folder / "log", "-o", self._options)

    def stop(self):
        self._run("stop", "-m", "immediate", check=False)

    def connect(self):
        import psycopg

        return psycopg.connect(self.url)

    def query(self, sql):
        with self.connect() as connection:
            cursor = connection.execute(sql)
            return cursor.fetchall() if cursor.description else None

    @contextlib.contextmanager
    def stopped(self):
        self.stop()
        yield
        self.start()

    @contextlib.contextmanager
    def locked(self, table="episodes"):
        with self.connect() as connection:
            connection.execute(f"LOCK TABLE {table}")
            yield

    @contextlib.contextmanager
    def frozen(self):
        """Its processes stand still, while the kernel goes on answering for their sockets."""
        parent = int((self._folder / "data/postmaster.pid").read_text().split()[0])
        os.kill(parent, signal.SIGSTOP)
        family = [parent]
        for file in Path("/proc").glob("[0-9]*/stat"):
            with contextlib.suppress(OSError):
                if int(file.read_text().rpartition(")")[2].split()[1]) == parent:
                    family.append(int(file.parent.name))
                    os.kill(family[-1], signal.SIGSTOP)
        try:
            yield
        finally:
            for each in family:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(each, signal.SIGCONT)

    @contextlib.contextmanager
    def pooled(self):
        """Yields the URL of a PgBouncer in transaction mode, with fewer sessions than clients."""
        port = free_port()
        (self._folder / "users").write_text('"fawac" ""\n')
        (self._folder / "pool.ini").write_text(
            f"[databases]\npostgres = host=127.0.0.1 port={self.port}\n[pgbouncer]\n"
            f"listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            "auth_type = trust\nauth_file = users\npool_mode = transaction\n"
            "default_pool_size = 3\nserver_round_robin = 1\n"
        )
        command = [*self._as_user, program("pgbouncer"), "--quiet", "pool.ini"]
        with background(command, cwd=self._folder):
            eventually(lambda: listens(f"127.0.0.1:{port}"))
            yield self.url.replace(str(self.port), str(port))


@contextlib.contextmanager
def balanced(replicas, folder, sticky=True):
    """Yields the address of the shipped HAProxy. Without `sticky`, it only hashes."""
    front = f"127.0.0.1:{free_port()}"
    config = (ROOT / "deploy/haproxy.cfg").read_text().replace("127.0.0.1:50051", front)
    lines = [line for line in config.splitlines() if sticky or not line.startswith("  stick")]
    config = re.sub(r"  server .*\n", "", "\n".join(lines) + "\n")
    for number, each in enumerate(replicas):
        config += f"  server r{number} {each.address} port {each.url.rsplit(':', 1)[1]}\n"
    (folder / "haproxy.cfg").write_text(config)
    command = [program("haproxy"), "-db", "-f", folder / "haproxy.cfg"]
    with background(command, stderr=subprocess.DEVNULL):
        eventually(lambda: listens(front))
        yield front


class RealAlertmanager:
    """Alertmanager with the shipped configuration, but for shorter waits and a local receiver.

    `url` is known before it starts. `notifications` holds each body sent to a pager or a tracker.
    Of a deployment's `flags`, it takes those that set its URLs.
    """

    def __init__(self, folder, flags=()):
        self._folder = folder
        self._flags = [flag for flag in flags if flag.startswith("--web.")]
        self.address = f"127.0.0.1:{free_port()}"
        self.url = f"http://{self.address}"
        self.notifications = []

    def __enter__(self):
        command = [
            program("prometheus-alertmanager"),
            "--config.file=alertmanager.yml",
            "--storage.path=alertmanager",
            f"--web.listen-address={self.address}",
            "--cluster.listen-address=",
            *self._flags,
        ]
        with contextlib.ExitStack() as stack:
            receiver = stack.enter_context(http_server(lambda each: self._receive(each)))
            config = (ROOT / "deploy/alertmanager.yml").read_text()
            config = re.sub(r"http://\w+\.invalid", receiver, config)
            config = re.sub(r"(group_wait|group_interval): \w+", r"\1: 200ms", config)
            (self._folder / "alertmanager.yml").write_text(config)
            stack.enter_context(background(command, cwd=self._folder, stderr=subprocess.DEVNULL))
            eventually(lambda: fetch(f"{self.url}/-/ready"))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _receive(self, handler):
        body = handler.rfile.read(int(handler.headers["Content-Length"]))
        self.notifications.append(json.loads(body))
        handler.send_response(200)
        handler.end_headers()

    def notified(self, status="firing", **labels):
        """Return the alerts with these labels that it has sent out, each one once."""
        found = {
            alert["fingerprint"]: alert
            for notification in self.notifications
            for alert in notification["alerts"]
            if alert["status"] == status and labels.items() <= alert["labels"].items()
        }
        return list(found.values())

    def active(self, **labels):
        """Return the alerts with these labels that it holds and that have not ended."""
        alerts = json.loads(fetch(f"{self.url}/api/v2/alerts"))
        return [alert for alert in alerts if labels.items() <= alert["labels"].items()]
