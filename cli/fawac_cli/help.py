"""Lays out `--help` with each value's metavar, where Typer would print its Python type."""

from collections.abc import Callable
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

# Click's own classes are typed as Any here, since newer Typers keep their copy of Click private.


class App(typer.Typer):
    """A Typer app whose help, and that of each of its commands, has this module's layout."""

    def __init__(self, **settings: Any) -> None:
        context_settings = {"help_option_names": ["-h", "--help"]}
        super().__init__(
            cls=_Group, rich_markup_mode=None, context_settings=context_settings, **settings
        )

    def command(self, *arguments: Any, **settings: Any) -> Callable[[Any], Any]:
        """Return a decorator that adds a command. The arguments are those of Typer's."""
        return super().command(*arguments, cls=_Command, **settings)


class _Command(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [each for each in self.get_params(ctx) if _is_argument(each)]
        return ["[OPTIONS]", *map(_usage, arguments)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        _write_parameters(formatter, self.get_params(ctx))


class _Group(TyperGroup):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        _write_parameters(formatter, self.get_params(ctx))

        # Typer would cut each summary off at the end of its line.
        summaries = [(name, _first_sentence(each.help)) for name, each in self.commands.items()]
        _write_section(formatter, "Commands", summaries)


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")


def _usage(argument: Any) -> str:
    return str(argument.metavar) if argument.required else f"[{argument.metavar}]"


def _first_sentence(text: str | None) -> str:
    sentence, stop, _ = " ".join((text or "").split()).partition(". ")
    return sentence + stop.strip()


def _write_parameters(formatter: Any, parameters: list[Any]) -> None:
    arguments = [(each.metavar, each.help) for each in parameters if _is_argument(each)]
    options = [_option_row(each) for each in parameters if not _is_argument(each)]
    _write_section(formatter, "Arguments", arguments)
    _write_section(formatter, "Options", options)


def _option_row(option: Any) -> tuple[str, str]:
    spelling = " / ".join([", ".join(option.opts), *option.secondary_opts])
    if not option.is_flag:
        spelling += f" {option.metavar}"

    sentences = [option.help]
    if option.multiple:
        sentences.append("May be repeated.")
    if option.required:
        sentences.append("Required.")
    elif not option.is_flag and option.default not in (None, ""):
        sentences.append(f"Default: {option.default}.")
    if option.envvar:
        sentences.append(f"Also read from ${option.envvar}.")
    return spelling, " ".join(sentences)


def _write_section(formatter: Any, title: str, rows: list[tuple[str, str]]) -> None:
    if rows:
        with formatter.section(title):
            formatter.write_dl(rows, col_max=24)
