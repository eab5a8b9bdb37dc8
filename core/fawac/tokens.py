"""Bearer tokens, from a file or the environment; never from a flag, which `ps` would show."""

import os
import re
from pathlib import Path

from fawac.errors import ConfigError
from fawac.files import decode

SHORTEST_TOKEN = 16


def read_secret(path: Path) -> bytes:
    """Return a key's or token file's bytes, or raise ConfigError with the cause."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise ConfigError(f"Cannot read {path}: {error.strerror}.") from None


def read_tokens(file: Path | None, variable: str) -> list[str]:
    """Read bearer tokens from a file, or else from an environment variable.

    Several may be given, apart by white space, so that one can replace another gradually.
    """
    source = str(file or f"${variable}")
    try:
        text = decode(read_secret(file)) if file else os.environ.get(variable)
    except UnicodeDecodeError:
        raise ConfigError(f"{source} is not text. Save it as UTF-8.") from None
    if text is None:
        return []
    tokens = text.split()
    if not tokens or not all(re.fullmatch(rf"[!-~]{{{SHORTEST_TOKEN},}}", t) for t in tokens):
        raise ConfigError(
            f"{source} must hold tokens of at least {SHORTEST_TOKEN} ASCII characters. "
            "`openssl rand -hex 24` makes one."
        )
    return tokens
