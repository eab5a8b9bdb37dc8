"""The map: which of a log's signals are what. Every key is optional."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PositiveInt, ValidationError, model_validator
from typing_extensions import Self

from fawac.errors import ConfigError
from fawac.settings import Settings, describe, read_toml


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _spelled(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def _for_all(value: Any) -> Any:
    return value if isinstance(value, dict) else {"*": value}


Text = Annotated[str, Field(min_length=1, max_length=2000)]
Signals = Annotated[tuple[Text, ...], BeforeValidator(_listed)]
Formula = Annotated[Text, BeforeValidator(_spelled)]
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=True)]
EndingCost = Annotated[float, Field(ge=0, le=1e30)]


class Map(Settings):
    observation: Signals = ()
    action: Signals = ()
    reward: Formula | None = None
    cost: Formula | None = None
    terminal: Formula | None = None
    ending_cost: EndingCost | None = None
    timeout: Formula | None = None
    episode: Signals = ()
    episode_steps: Annotated[PositiveInt, Field(lt=2**62)] | None = None
    time: Text | None = None
    signal: Text | None = None
    value: Text | None = None
    ignore: Signals = ()
    computed: dict[Text, Formula] = Field(default_factory=dict)
    stale_seconds: Annotated[dict[Text, Seconds], BeforeValidator(_for_all)] = Field(
        default_factory=dict
    )
    decimal: Literal[".", ","] | None = None
    jumps: Annotated[Literal["end", "keep"] | None, BeforeValidator(_lower)] = None
    repeats: Annotated[Literal["drop", "keep"] | None, BeforeValidator(_lower)] = None

    @model_validator(mode="after")
    def _long_tables_need_both(self) -> Self:
        if (self.signal is None) != (self.value is None):
            raise ValueError("give `signal` and `value` together: a reading's tag and its value")
        return self


def read_map(path: Path | None) -> Map:
    try:
        return Map.model_validate(read_toml(path))
    except ValidationError as error:
        raise ConfigError(f"Bad map {path}: {describe(error)}") from None


def quoted(value: object) -> str:
    """As TOML writes it, which for text, lists and finite numbers is as JSON does."""
    text = "inf" if value == float("inf") else json.dumps(value, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in text)


def line(key: str, value: object) -> str:
    return f"{key} = {quoted(value)}"
