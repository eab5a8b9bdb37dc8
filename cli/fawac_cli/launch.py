"""Runs `fawac serve` as a child process, on ports that are free."""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from typing_extensions import Self

from fawac.errors import FawacError


def without_own_settings() -> dict[str, str]:
    """Return the environment less its FAWAC_ settings, which would page real people from a demo."""
    return {name: value for name, value in os.environ.items() if not name.startswith("FAWAC_")}


class ServerProcess:
    """A `fawac serve` child process. It is ready once constructed, and `with` stops it.

    Args:
        *arguments: More arguments for `fawac serve`. Later ones win, so a caller may fix the ports.
        log: The file to which the server's standard error is appended.
        **popen: Passed to `subprocess.Popen`, such as `cwd` or `env`.

    Attributes:
        address: Where it serves gRPC, as a client takes it.
        url: Its console.

    Raises:
        FawacError: The server did not start. The message holds the end of its log.
    """

    def __init__(self, *arguments: object, log: Path, **popen: Any) -> None:
        command = ["serve", "--port=0", "--metrics-port=0", *map(str, arguments)]
        self.log = log
        with log.open("a") as errors:
            self.process = self._start(command, stdout=subprocess.PIPE, stderr=errors, **popen)

        try:
            line = self.process.stdout.readline().decode() if self.process.stdout else ""
        except KeyboardInterrupt:  # The caller's `with` has not begun, so it would not stop it.
            self.stop()
            raise

        ready = re.search(r" on (.+); .* at (\S+)", line)
        if ready is None:
            self.stop()
            raise FawacError(f"The server did not start: {log.read_text().strip()[-2000:]}")
        self.address = ready[1]
        self.url = ready[2]

    def _start(self, arguments: list[str], **popen: Any) -> "subprocess.Popen[bytes]":
        return subprocess.Popen([sys.executable, "-m", "fawac_cli", *arguments], **popen)

    def stop(self) -> None:
        """Ask the server to stop, and kill it if it has not within 15 seconds."""
        self.process.terminate()
        try:
            self.process.communicate(timeout=15)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.communicate()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
