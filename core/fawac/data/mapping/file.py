"""The map file, which says which of a log's signals are what."""

import json
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field, PositiveInt, ValidationError, model_validator
from typing_extensions import Self

from fawac.costs.names import by_cost_name
from fawac.data.mapping.expression import Expression
from fawac.data.mapping.lookup import fold_name
from fawac.errors import ConfigError
from fawac.settings import OneOrTable, Settings, describe, read_toml


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _number_as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


@lru_cache(maxsize=1 << 12)
def _folded_names_in(text: str) -> frozenset[str]:
    """Return the columns that a text names, whether it is a formula or itself a name."""
    names = [text.replace("`", "")]
    with suppress(ConfigError):
        names += Expression("", text).names
    return frozenset(map(fold_name, [*names, *(name.partition("[")[0] for name in names)]))


def _as_table(value: Any) -> Any:
    return value if isinstance(value, dict) else {"*": value}


Text = Annotated[str, Field(min_length=1, max_length=2000)]
Signals = Annotated[tuple[Text, ...], BeforeValidator(_as_list)]
Formula = Annotated[Text, BeforeValidator(_number_as_text)]
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=True)]
EndingCost = Annotated[float, Field(ge=0, le=1e30)]


class Map(Settings):
    """Which of a log's signals are what. Every key is optional; docs/map.md has examples.

    Attributes:
        observation: The signals that the policy sees, in order. Globs are allowed.
        action: The signals that it sets, in order.
        reward: A signal or a formula for each step's reward.
        cost: The same for its cost, which is 0 or more; or a table of those, by the costs' names.
        terminal: The same for where the task ends an episode.
        ending_cost: What such an ending costs.
        timeout: A signal or a formula for where an episode's time runs out.
        episode: The columns that together tell episodes apart.
        episode_steps: Cuts long runs into episodes of this many steps.
        time: The column that orders the rows.
        time_zone: Where the log's dates were local time, such as "Europe/Berlin".
        signal: In a table with one reading a row, the column that names each reading's signal.
        value: In such a table, the column that holds its value.
        ignore: Signals to treat as absent.
        computed: New signals, each a formula of the log's and of those above it.
        stale_seconds: For how long a reading holds, by signal or glob; or one number for all.
        decimal: The decimal mark of numbers in text.
        jumps: Whether a sudden jump in the observations ends an episode.
        message_definitions: Files or folders with the `.msg` files that a bag lacks.
        repeats: Whether rows that repeat earlier ones are dropped.
    """

    # Roles that a log may lack, unless the map names them.
    optional_roles: ClassVar[tuple[str, ...]] = ()
    is_for_a_monitor: ClassVar[bool] = False

    observation: Signals = ()
    action: Signals = ()
    reward: Formula | None = None
    cost: Annotated[OneOrTable[Formula] | None, BeforeValidator(by_cost_name)] = None
    terminal: Formula | None = None
    ending_cost: EndingCost | None = None
    timeout: Formula | None = None
    episode: Signals = ()
    episode_steps: Annotated[PositiveInt, Field(lt=2**62)] | None = None
    time: Text | None = None
    time_zone: Text | None = None
    signal: Text | None = None
    value: Text | None = None
    ignore: Signals = ()
    computed: dict[Text, Formula] = Field(default_factory=dict)
    stale_seconds: Annotated[dict[Text, Seconds], BeforeValidator(_as_table)] = Field(
        default_factory=dict
    )
    decimal: Literal[".", ","] | None = None
    message_definitions: Signals = ()
    jumps: Annotated[Literal["end", "keep"] | None, BeforeValidator(_lower)] = None
    repeats: Annotated[Literal["drop", "keep"] | None, BeforeValidator(_lower)] = None

    @property
    def cost_formulas(self) -> dict[str, str]:
        """The formula of each cost by its name, which is "" for a lone one with none."""
        return {"": self.cost} if isinstance(self.cost, str) else dict(self.cost or {})

    def formulas_with(self, name: str) -> list[str]:
        """Return the entries and formulas that name a column, in any spelling that finds it."""
        texts = [*self.observation, *self.action, *self.episode, *self.computed.values()]
        texts += filter(None, [self.reward, self.terminal, self.timeout])
        texts += self.cost_formulas.values()
        return [text for text in texts if fold_name(name) in _folded_names_in(text)]

    @model_validator(mode="after")
    def _long_tables_need_both(self) -> Self:
        if (self.signal is None) != (self.value is None):
            raise ValueError("give `signal` and `value` together: a reading's tag and its value")
        return self


class MonitorMap(Map):
    """A map for the logs that a monitor is fitted to, or replayed on.

    They need only observations. A jump in those may be the very fault, so by default it stays.
    """

    optional_roles = ("action", "reward", "cost")
    is_for_a_monitor = True

    @classmethod
    def of(cls, user_map: Map) -> Self:
        """Return a user's map, for that use."""
        return cls(**user_map.model_dump() | {"jumps": user_map.jumps or "keep"})


def read_map(path: Path | None) -> Map:
    """Read a map from a TOML file. With None, return an empty map.

    Raises:
        ConfigError: The file is not a valid map.
    """
    try:
        user_map = Map.model_validate(read_toml(path))
    except ValidationError as error:
        raise ConfigError(f"Bad map {path}: {describe(error)}") from None
    if not (path and user_map.message_definitions):
        return user_map
    folders = (path.parent / Path(each).expanduser() for each in user_map.message_definitions)
    return user_map.model_copy(update={"message_definitions": tuple(map(str, folders))})


def cost_key(name: str) -> str:
    """Return the map's key for a cost: `cost.tip`, or `cost` for one with no name."""
    return f"cost.{name}" if name else "cost"


def toml_value(value: object) -> str:
    """Return a value as TOML writes it. For text, lists and finite numbers that is as JSON does."""
    text = "inf" if value == float("inf") else json.dumps(value, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in text)


def map_line(key: str, value: object) -> str:
    """Return one line of a map, such as `time = "stamp"`."""
    return f"{key} = {toml_value(value)}"
