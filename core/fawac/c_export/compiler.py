"""Finds a C compiler, and builds a program or a library around an export."""

import os
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from fawac.c_export.export import TEMPLATES
from fawac.errors import ConfigError


def find_compiler() -> list[str] | None:
    """Return the command of $CC, or of a C compiler on the path; or None."""
    if command := shlex.split(os.environ.get("CC", "")):
        return command
    return next(([name] for name in ("cc", "gcc", "clang") if shutil.which(name)), None)


def build(folder: Path, compiler: Sequence[str], template: str = "replay.c") -> Path:
    """Compile a template that includes the export in a folder, and return what is made there.

    Raises:
        ConfigError: The compiler failed.
    """
    (folder / template).write_text((TEMPLATES / template).read_text())
    command = [*compiler, "-std=c99", template, "-lm", "-o", "built"]
    try:
        subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        said = getattr(error, "stderr", "") or error
        raise ConfigError(f"{compiler[0]} could not compile the export: {said}") from None
    return folder / "built"
