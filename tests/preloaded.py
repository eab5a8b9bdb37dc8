"""Runs the `fawac` command in a process that has already imported its libraries.

The tests start hundreds of servers and commands, and importing is most of what each one does. So a
launcher imports the libraries once, and forks for each command. What runs is still the real command
in a process of its own, with its own signals, folder, environment and exit status. A test of what
is imported, or of an installed copy, starts a new interpreter instead.
"""

import atexit
import contextlib
import functools
import gc
import importlib
import json
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading

SERVER_MODULES = (
    "fawac_cli.main",
    "fawac_client.admin",
    "fawac_serving.server",
    "fawac_serving.store.sql.store",
    "alembic.command",
    "sqlalchemy.dialects.postgresql",
    "sqlalchemy.dialects.sqlite",
    "onnxruntime",
    "anyio._backends._asyncio",
)
TRAINING_MODULES = ("fawac_cli.main", "fawac_training.train", "torch._dynamo")
TRAINING_COMMANDS = ("train", "calibrate", "sweep")


class Process:
    """A running command, with the part of `subprocess.Popen` that the tests use."""

    def __init__(self, arguments, stdout, stderr, cwd=None, env=None):
        self.args = list(map(str, arguments))
        self.returncode = None
        self.stdout = None
        with contextlib.ExitStack() as childs_ends:
            if stdout == subprocess.PIPE:
                self.stdout, stdout = _pipe()
                childs_ends.enter_context(stdout)
            self._status, status = _pipe(buffering=0)
            childs_ends.enter_context(status)
            request = [self.args, os.path.abspath(cwd or "."), dict(env or os.environ)]  # noqa: PTH100
            files = [each.fileno() for each in (status, stdout, stderr)]
            is_training = self.args[0] in TRAINING_COMMANDS
            launcher = _launcher(TRAINING_MODULES if is_training else SERVER_MODULES)
            socket.send_fds(launcher, [json.dumps(request).encode()], files)
        self.pid = int(self._status.readline())

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._status], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired(self.args, timeout)
            with self._status:
                self.returncode = int(self._status.readline())
        return self.returncode

    def poll(self):
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.wait(0)
        return self.returncode

    def communicate(self, timeout=None):
        self.wait(timeout)
        self.stdout.close()

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def run(arguments, timeout, **options):
    """Like `subprocess.run` with captured text."""
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        process = Process(arguments, stdout, stderr, **options)
        try:
            status = process.wait(timeout)
        finally:
            process.kill()
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(process.args, status, stdout.read(), stderr.read())


def _pipe(**options):
    read, write = os.pipe()
    return os.fdopen(read, "rb", **options), os.fdopen(write, "wb")


@functools.cache
def _launcher(modules):
    """A socket to a new launcher, which ends when this process does."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        command = [sys.executable, "-m", "tests.preloaded", *modules]
        root = os.path.dirname(os.path.dirname(__file__))  # noqa: PTH120
        launcher = subprocess.Popen(command, stdin=theirs, cwd=root)
    threading.Thread(target=launcher.wait, daemon=True).start()
    return ours


def _serve_requests():
    """The launcher's loop. It returns only in a child that is to run a command."""
    requests = socket.socket(fileno=os.dup(0))
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # So that no child is left as a zombie.
    while True:
        message, files, _, _ = socket.recv_fds(requests, 1 << 20, 3)
        if not message:
            os._exit(0)
        if os.fork() == 0:
            requests.close()
            _become_command(*json.loads(message), *files)
            return
        for file in files:
            os.close(file)


def _become_command(arguments, folder, environment, status, stdout, stderr):
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    if pid := os.fork():  # Only a parent can learn an exit status, so this one stays to tell it.
        os.close(stdout)
        with contextlib.suppress(BrokenPipeError):
            os.write(status, b"%d\n" % pid)
            os.write(status, b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        os._exit(0)

    os.close(status)
    for standard, file in enumerate((os.open(os.devnull, os.O_RDONLY), stdout, stderr)):
        os.dup2(file, standard)
        os.close(file)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["fawac", *arguments]
    sys.path[0] = folder


def _main():
    status = 1

    @atexit.register  # First, so that it runs after the command's own. Modules need no freeing.
    def leave():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)

    inherited = set(os.environ)
    for module in sys.argv[1:]:
        importlib.import_module(module)
    set_by_imports = {name: os.environ[name] for name in os.environ.keys() - inherited}
    gc.freeze()  # Or each child's first collection would copy every page.

    _serve_requests()
    os.environ.update(set_by_imports)
    try:
        sys.modules["fawac_cli.main"].main()
    except SystemExit as error:
        status = error.code or 0


if __name__ == "__main__":
    _main()
