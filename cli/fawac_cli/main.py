"""Gathers the commands, and turns errors into messages and exit statuses."""

import logging
import sys
from typing import Annotated, NoReturn

import typer

from fawac import __version__
from fawac.errors import FawacError
from fawac_cli import (
    admin,
    check,
    data,
    demo,
    experiment,
    export,
    incidents,
    monitor,
    robots,
    ros,
    serve,
    silences,
    train,
)
from fawac_cli.help import App

COULD_NOT_RUN = 2  # An exit status.
# The pip extra to suggest for a missing module: by that module, or else by the command.
EXTRA_OF_MODULE = {
    "psycopg": "postgres",
    "ray": "ray",
    "torch": "train",
    "onnx": "export",
    "onnxruntime": "serve",
    **dict.fromkeys(("bullet_safety_gym", "gymnasium", "pybullet"), "sim"),
    **dict.fromkeys(("rosbags", "pyulog", "python_calamine", "pymatreader"), "data"),
}
EXTRA_OF_COMMAND = {
    "train": "train",
    "data": "data",
    "calibrate": "train",
    "monitor": "train",
    "serve": "serve",
    "experiment": "serve",
    "incidents": "serve",
    "check": "sim",
    "export": "export",
}

app = App(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    train.train,
    serve.serve,
    check.check,
    train.calibrate,
    admin.alerts,
    admin.policies,
    admin.reload,
    train.sweep,
    demo.demo,
):
    app.command()(command)
app.command(context_settings=ros.PASSES_ROS_ARGUMENTS)(ros.ros)
app.add_typer(data.app, name="data")
app.add_typer(monitor.app, name="monitor")
app.add_typer(export.app, name="export")
app.add_typer(incidents.app, name="incidents")
app.add_typer(silences.app, name="silences")
app.add_typer(robots.app, name="robots")
app.add_typer(experiment.app, name="experiment")


@app.callback(invoke_without_command=True)
def about(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """From a robot's logged data to a served policy that says when it is in danger."""
    if version:
        print(f"fawac {__version__}")


def _fail(message: str) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(COULD_NOT_RUN)


def main() -> None:
    """Run the command in `sys.argv`, and exit.

    The status is 0 if all is well, 1 if a check found a policy unsafe, and 2 if the command could
    not run. Only a bug prints a traceback.
    """
    logging.basicConfig(format="warning: %(message)s", level=logging.WARNING)
    try:
        app(prog_name="fawac")
    except FawacError as error:
        _fail(str(error))
    except ModuleNotFoundError as error:
        module = (error.name or "").split(".")[0]
        extra = EXTRA_OF_MODULE.get(module) or EXTRA_OF_COMMAND.get(sys.argv[1], "all")
        _fail(
            f"This needs {module}, which is not installed. In the fawac checkout, run: "
            f'pip install ".[{extra}]"'
        )
    except OSError as error:
        _fail(f"{error.strerror}: {error.filename}" if error.filename else str(error))
    except MemoryError:
        _fail("Out of memory. Use a part of the data, or smaller networks.")
    except Exception:
        # A bug. Python's own status of 1 would read as "the check ran and the policy is unsafe".
        logging.exception("fawac failed unexpectedly")
        sys.exit(COULD_NOT_RUN)
