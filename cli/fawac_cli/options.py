"""Options and output that several commands share."""

import dataclasses
import json
import math
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from fawac.display.wording import aligned
from fawac.errors import ConfigError

if TYPE_CHECKING:
    from fawac_client import Security

Datasets = Annotated[
    list[str],
    Argument(
        metavar="DATASET...",
        help="Logs (ROS bags, CSV, HDF5 and more) or their folders, a DSRL name, or `sample`.",
    ),
]
MapFile = Annotated[
    Path | None,
    Option(
        "--map",
        metavar="FILE",
        help="A TOML file that says which signals are what; see `fawac data map`.",
    ),
]
TaskName = Annotated[
    str | None, Option("--task", metavar="NAME", help="A DSRL task, such as BallCircle.")
]
Env = Annotated[
    str | None, Option(metavar="MODULE:ID", help="A Gymnasium environment that reports a cost.")
]
ConfigFile = Annotated[
    Path | None,
    Option("--config", metavar="FILE", help="A TOML file of settings; flags win over it."),
]
MaxShare = Annotated[
    list[str] | None,
    Option(
        metavar="[NAME=]SHARE",
        help="Limit the share of episodes that are over the cost limit, such as 1%, in place of "
        "their mean. That limit is then 0, unless --cost-limit gives it. Repeat for named costs.",
    ),
]
AsJson = Annotated[bool, Option("--json", help="Print JSON instead of a table.")]
By = Annotated[
    str,
    Option(
        "--by",
        envvar="FAWAC_OPERATOR",
        metavar="NAME",
        help="Whom the record names; by default, your user name.",
    ),
]
Note = Annotated[
    str, Option("--note", metavar="NOTE", help="A note for the record, of up to 1,000 characters.")
]
Seed = Annotated[int, Option(min=0, max=10_000, metavar="N", help="The random seed.")]
Server = Annotated[
    str,
    Option(envvar="FAWAC_SERVER", metavar="ADDRESS", help="The server, as HOST:PORT or unix:PATH."),
]
TokenFile = Annotated[
    Path | None,
    Option(metavar="FILE", help="A file with a bearer token. Without it, $FAWAC_TOKEN is used."),
]
TlsCa = Annotated[
    Path | None,
    Option(
        envvar="FAWAC_TLS_CA",
        metavar="FILE",
        help="The certificate authority to trust; turns TLS on.",
    ),
]
TlsCert = Annotated[
    Path | None,
    Option(
        envvar="FAWAC_TLS_CLIENT_CERT",
        metavar="FILE",
        help="This client's certificate, for mutual TLS.",
    ),
]
TlsKey = Annotated[
    Path | None,
    Option(
        envvar="FAWAC_TLS_CLIENT_KEY",
        metavar="FILE",
        help="This client's private key, for mutual TLS.",
    ),
]


def security(
    token_file: Path | None, ca: Path | None, cert: Path | None, key: Path | None
) -> "Security":
    """Return a client's credentials, from the flags that name them.

    Args:
        token_file: A file whose first token is used. With None, $FAWAC_TOKEN is, if it is set.
        ca: The certificate authority to trust. With None there is no TLS.
        cert: The client's certificate, for mutual TLS.
        key: That certificate's private key.
    """
    from fawac.tokens import read_tokens
    from fawac_client import Security

    tokens = read_tokens(token_file, "FAWAC_TOKEN")
    return Security(tokens[0] if tokens else None, ca, cert, key)


def weights(pairs: Sequence[str]) -> dict[str, float]:
    """Return each policy's weight, from `--split` values such as "fawac-p=50" or "fawac-p=50%".

    Raises:
        ConfigError: A name is missing or repeated, or a weight is not a number.
    """
    without_percent = [pair.strip().removesuffix("%") for pair in pairs]
    return numbers_by_name("--split", without_percent, "fawac-p=50")


def share(text: str | float) -> float:
    """Parse a flag such as "0.05" or "5%". Raise ValueError if it is no number."""
    text = str(text).strip()
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


def per_cost(flag: str, values: Sequence[str] | None) -> float | dict[str, float] | None:
    """Parse a flag that takes one number, or `NAME=NUMBER` for each named cost.

    Returns:
        None if the flag was not given.

    Raises:
        ConfigError: A name is missing, repeated or not valid, or a value is negative or no number.
    """
    from fawac.costs.names import by_cost_name

    if not values:
        return None
    if not any("=" in value for value in values):
        return _amount(flag, values[-1])  # As with any flag that is repeated, the last one wins.

    amounts = {}
    for value in values:
        name, _, amount = (part.strip() for part in value.rpartition("="))
        if not name or name in amounts:
            raise ConfigError(f"Bad {flag} {value!r}. Give each cost once, as NAME=NUMBER.")
        amounts[name] = _amount(flag, amount)
    try:
        named: dict[str, float] = by_cost_name(amounts)
    except ValueError as error:
        raise ConfigError(f"Bad {flag}: {error}.") from None
    return named


def _amount(flag: str, text: str) -> float:
    from fawac.costs.limits import as_share

    if flag == "--cost-limit" and text.strip().endswith("%"):
        raise ConfigError("--cost-limit is an episode's total. For a share, use --max-share.")
    try:
        amount = as_share(text) if flag == "--max-share" else float(text)
    except ValueError as error:
        raise ConfigError(f"Bad {flag}: {error}.") from None
    if not 0 <= amount < math.inf:
        raise ConfigError(f"Bad {flag} {text!r}. It must be a finite number, 0 or more.")
    return amount


def numbers_by_name(flag: str, pairs: Sequence[str], example: str) -> dict[str, float]:
    """Parse the values of a repeated `NAME=NUMBER` flag.

    Args:
        flag: The flag, for the error message.
        pairs: Its values.
        example: A good value, for the error message.

    Returns:
        Each name's number, in the order given.

    Raises:
        ConfigError: A name is missing or repeated, or a value is not a number.
    """
    parsed: dict[str, float] = {}
    for pair in pairs:
        name, _, number = (part.strip() for part in pair.rpartition("="))
        if not name or name in parsed:
            raise ConfigError(
                f"Bad {flag} {pair!r}. Write NAME=NUMBER, as in {example}, with each name once."
            )
        try:
            parsed[name] = float(number)
        except ValueError:
            raise ConfigError(f"Bad {flag} {pair!r}. The value must be a number.") from None
    return parsed


def print_json(value: Any) -> None:
    """Print a value, which may hold dataclasses, as indented JSON.

    Raises:
        ValueError: It holds a NaN or an infinity, which JSON cannot express.
    """
    print(json.dumps(value, indent=2, allow_nan=False, default=dataclasses.asdict))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print rows in aligned columns, under a bold header."""
    for index, text in enumerate(aligned([header, *rows])):
        typer.secho(text, bold=index == 0)


def warn(message: str) -> None:
    """Print a warning on standard error, after all that was printed before it."""
    sys.stdout.flush()
    typer.secho(f"WARNING: {message}", fg="red", bold=True, err=True)
