"""Typed settings from a TOML file and flags, with errors that name the key."""

import difflib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import tomli
from pydantic import BaseModel, ConfigDict, Discriminator, Tag, ValidationError, model_validator

from fawac.errors import ConfigError
from fawac.files import decode


class Settings(BaseModel):
    """Refuses unknown keys; forgives case, spaces and dashes in known ones."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _match_keys(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        values = {plain_key(key): value for key, value in values.items()}
        for key in values:
            if key not in cls.model_fields:
                close = difflib.get_close_matches(key, cls.model_fields, n=1)
                known = ", ".join(cls.model_fields)
                hint = f"did you mean {close[0]!r}?" if close else f"the keys are {known}"
                raise ValueError(f"unknown key {key!r}; {hint}")
        return values


SettingsT = TypeVar("SettingsT", bound=BaseModel)


def plain_key(key: str) -> str:
    """Return a key in lower case, with underscores for its spaces and dashes."""
    return re.sub(r"[\s-]+", "_", key.strip().lower())


def read_toml(path: Path | None) -> dict[str, Any]:
    """Return a TOML file's values, or none for no file. Raise ConfigError if it is unreadable."""
    if path is None:
        return {}
    try:
        return merge(tomli.loads(decode(path.read_bytes())))
    except OSError as error:
        raise ConfigError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise ConfigError(f"{path} is neither UTF-8 nor UTF-16. Save it as UTF-8.") from None
    except tomli.TOMLDecodeError as error:
        raise ConfigError(
            f"{path} is not valid TOML: {error}. Write `key = value`, with quotes around "
            "text, a point in decimals and # before a title."
        ) from None


def merge(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Merge settings table by table; later ones win. None is a flag that was not given."""
    merged: dict[str, Any] = {}
    for layer in layers:
        for spelled, value in layer.items():
            key = plain_key(spelled)
            if value is None:
                continue
            earlier = merged.get(key)
            if isinstance(value, Mapping) and isinstance(earlier, Mapping):
                value = merge(earlier, value)
            merged[key] = value
    return merged


def _shape(value: object) -> str:
    return _TABLE if isinstance(value, Mapping) else _ONE


# One value, or a table of them by name. Unlike a plain union, a bad one gives a single problem.
_ONE, _TABLE = "(one)", "(table)"
ValueT = TypeVar("ValueT")
OneOrTable = Annotated[
    Annotated[ValueT, Tag(_ONE)] | Annotated[dict[str, ValueT], Tag(_TABLE)], Discriminator(_shape)
]


def describe(error: ValidationError) -> str:
    """Return a validation error's problems in one line, each with its key."""
    problems = []
    for problem in error.errors():
        where = ".".join(str(part) for part in problem["loc"] if part not in (_ONE, _TABLE))
        message = problem["msg"].removeprefix("Value error, ")
        problems.append(f"{where}: {message}" if where else message)
    return "; ".join(problems)


def parse(kind: type[SettingsT], values: Mapping[str, Any], file: Path | None = None) -> SettingsT:
    """Check values against a kind of settings. Raise ConfigError, naming the key and `file`."""
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        source = f" (from the flags or {file})" if file else ""
        raise ConfigError(f"Bad setting{source}: {describe(error)}") from None
