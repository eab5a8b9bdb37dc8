"""`fawac serve`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fawac_cli.options import ConfigFile, weights


def serve(
    bundles: Annotated[
        list[Path] | None, Argument(help="The first is the default. None: the two shipped ones.")
    ] = None,
    host: Annotated[str | None, Option(help="127.0.0.1 by default.")] = None,
    port: Annotated[int | None, Option(help="50051 by default; 0 takes a free one.")] = None,
    metrics_port: Annotated[int | None, Option(help="Also the live page; 9464 by default.")] = None,
    socket: Annotated[Path | None, Option(help="A Unix socket, in place of --port.")] = None,
    split: Annotated[list[str] | None, Option(help="An A/B arm, as NAME=WEIGHT.")] = None,
    shadow: Annotated[str | None, Option(help="A policy to run without acting on it.")] = None,
    database: Annotated[
        str | None,
        Option(envvar="FAWAC_DATABASE", help="A file or a postgresql:// URL; fawac.db by default."),
    ] = None,
    shield: Annotated[bool | None, Option(help="Let the recovery actor take over.")] = None,
    allow_harmful_shield: Annotated[
        bool | None,
        Option("--allow-harmful-shield", help="Allow a shield that its bundle marks as harmful."),
    ] = None,
    share_bundles: Annotated[
        bool | None, Option(help="Let robots fetch bundles to run themselves; on by default.")
    ] = None,
    alert_rate: Annotated[
        float | None, Option(help="The share of safe episodes that may alert; 0.05 by default.")
    ] = None,
    webhook: Annotated[
        str | None, Option(envvar="FAWAC_WEBHOOK", help="Posts alerts here.")
    ] = None,
    alertmanager: Annotated[
        list[str] | None, Option(envvar="FAWAC_ALERTMANAGER", help="Pushes alerts to this URL.")
    ] = None,
    notify: Annotated[
        list[str] | None,
        Option(envvar="FAWAC_NOTIFY", help="Pages Slack, PagerDuty or another, by an Apprise URL."),
    ] = None,
    public_url: Annotated[
        str | None,
        Option(envvar="FAWAC_PUBLIC_URL", help="The live page as people reach it, for links."),
    ] = None,
    record: Annotated[Path | None, Option(help="Writes served episodes to this folder.")] = None,
    tls_cert: Path | None = None,
    tls_key: Path | None = None,
    tls_client_ca: Annotated[Path | None, Option(help="Requires client certificates.")] = None,
    robot_token_file: Annotated[Path | None, Option(help="Else $FAWAC_ROBOT_TOKEN.")] = None,
    admin_token_file: Annotated[Path | None, Option(help="Else $FAWAC_ADMIN_TOKEN.")] = None,
    allow_unauthenticated: Annotated[
        bool | None, Option("--allow-unauthenticated", help="Even beyond loopback.")
    ] = None,
    config: ConfigFile = None,
) -> None:
    """Serve bundles over gRPC, with metrics, alerts and a live page."""
    flags = dict(locals())

    from fawac.settings import merge, parse, read_toml
    from fawac_serving import server
    from fawac_serving.config import ServeConfig

    del flags["config"], flags["split"]
    values = merge(read_toml(config), {name: None if x == [] else x for name, x in flags.items()})
    if split:
        experiment = values.get("experiment")
        rest = merge(experiment) if isinstance(experiment, dict) else {}
        values["experiment"] = rest | {"arms": weights(split)}
    server.serve(parse(ServeConfig, values, config))
