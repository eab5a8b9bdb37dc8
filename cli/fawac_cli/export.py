"""The `fawac export` commands: write a bundle in a form that runs without fawac."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from fawac.errors import ConfigError
from fawac_cli.help import App
from fawac_cli.options import share, warn

if TYPE_CHECKING:
    from fawac.bundle.manifest import Manifest

app = App(no_args_is_help=True, help="Write a bundle in a form that runs without fawac.")


def _numbers(text: str) -> list[float]:
    try:
        return [float(each) for each in text.replace(",", " ").split()]
    except ValueError:
        raise ConfigError(
            f"Bad --fallback {text!r}. Give the action's numbers, as in 0,0."
        ) from None


def _describe_fallback(manifest: "Manifest", action: list[float]) -> None:
    if not action:
        return
    cause = "After an unusable value" if manifest.has_actor else "With no usable own action"
    print(f"{cause}, its action is {', '.join(f'{x:g}' for x in action)}.")
    for value, low, high in zip(action, manifest.action_low, manifest.action_high, strict=True):
        if not low <= value <= high:
            warn(f"The fallback's {value:g} is outside that action's range, {low:g} to {high:g}.")


@app.command()
def c(
    bundle: Annotated[
        Path, Argument(metavar="BUNDLE", help="The folder of a policy, or of a monitor.")
    ],
    out: Annotated[Path, Option(metavar="DIR", help="Where fawac_policy.h and .c go.")],
    fallback: Annotated[
        str | None,
        Option(
            metavar="X,Y,...",
            help="The action for a step with an unusable value; by default, the one nearest to 0.",
        ),
    ] = None,
    alert_rate: Annotated[
        float,
        Option(metavar="SHARE", parser=share, help="The share of safe episodes that may alert."),
    ] = 0.05,
) -> None:
    """Write a bundle and its whole monitor as C99. With a compiler at hand, check it first."""
    from fawac.bundle import read_bundle
    from fawac.c_export import check, export
    from fawac.c_export.compiler import build, find_compiler
    from fawac.monitor.scores import bundle_warnings

    if not 0 < alert_rate < 1:
        raise ConfigError("--alert-rate is a share, over 0 and under 1, such as 0.05 or 5%.")
    if out.exists() and not out.is_dir():
        raise ConfigError(f"{out} is a file. Give --out a folder.")
    loaded = read_bundle(bundle)
    action = export.fallback_action(
        loaded.manifest, None if fallback is None else _numbers(fallback)
    )
    sources = export.c_sources(loaded, action, alert_rate)

    if compiler := find_compiler():
        with tempfile.TemporaryDirectory(prefix="fawac-") as scratch:
            export.write_sources(sources, Path(scratch))
            program = build(Path(scratch), [*compiler, "-O2"])
            episodes = check.made_up_episodes(loaded)
            steps = check.check_export(loaded, program, action, alert_rate, episodes)
        print(f"Built with {compiler[0]}, it agrees with the bundle at {steps:,} made-up steps.")
    else:
        warn("There is no C compiler here, so the export was not checked. Install one, or set $CC.")

    export.write_sources(sources, out)
    print(f"Wrote {' and '.join(export.FILES)} in {out}: {loaded.name}, version {loaded.version}.")
    _describe_fallback(loaded.manifest, action)
    if loaded.manifest.shield_refusal(loaded.name):
        print("Its shield is absent or marked as harmful, so it never acts in this code.")
    for warning in bundle_warnings(loaded.manifest, alert_rate):
        warn(warning)
