"""Every command's --help is in plain words."""

import re

import pytest
import typer
from typer.testing import CliRunner

from fawac_cli.main import app


def walk(command, path=()):
    yield path, command
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from walk(subcommand, (*path, name))


COMMANDS = dict(walk(typer.main.get_command(app)))


def help_of(*path):
    result = CliRunner().invoke(app, [*path, "--help"], prog_name="fawac")
    assert result.exit_code == 0, result.output
    return " ".join(result.output.split())


@pytest.mark.parametrize("path", COMMANDS, ids=" ".join)
def test_help_explains_every_flag_and_argument_and_shows_no_python_type(path):
    command, text = COMMANDS[path], help_of(*path)
    assert not re.search(r"[<>{}]|\b(None|True|False|TEXT|INTEGER|FLOAT)\b", text)
    assert command.help.endswith(".")
    for name in getattr(command, "commands", {}):
        assert f" {name} " in text

    for parameter in command.params:
        assert re.fullmatch(r"[A-Z].* .*\.", parameter.help or ""), parameter.name
        if getattr(parameter, "is_flag", False):
            assert parameter.opts[0] in text
            continue
        assert re.fullmatch(r"[A-Z\[][A-Z=:|\] .,]*", parameter.metavar or ""), parameter.name
        is_option = parameter.param_type_name == "option"
        assert f"{parameter.opts[0]} " * is_option + parameter.metavar in text


def test_help_gives_the_usage_the_defaults_and_what_is_required():
    start = help_of("experiment", "start")
    assert start.startswith("Usage: fawac experiment start [OPTIONS] NAME ")
    assert "share of the traffic. May be repeated. Required." in start
    assert "Default: 127.0.0.1:50051. Also read from $FAWAC_SERVER." in start
    assert CliRunner().invoke(app, ["experiment", "start", "-h"]).output.startswith("Usage: ")
    assert help_of("serve").startswith("Usage: fawac serve [OPTIONS] [BUNDLE...] ")
