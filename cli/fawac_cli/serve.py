"""The `fawac serve` command: gather the flags and the config file, and run the server."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fawac_cli.options import ConfigFile, share, weights


def serve(
    bundles: Annotated[
        list[Path] | None,
        Argument(
            metavar="BUNDLE...",
            help="The folders that `fawac train` wrote. The first is the default policy. With "
            "none, the two shipped ones are served.",
        ),
    ] = None,
    host: Annotated[
        str | None, Option(metavar="HOST", help="The address to listen on; 127.0.0.1 by default.")
    ] = None,
    port: Annotated[
        int | None,
        Option(metavar="PORT", help="The gRPC port; 50051 by default, and 0 takes a free one."),
    ] = None,
    metrics_port: Annotated[
        int | None,
        Option(metavar="PORT", help="The port of the metrics and the console; 9464 by default."),
    ] = None,
    socket: Annotated[
        Path | None, Option(metavar="PATH", help="Listen on a Unix socket, in place of --port.")
    ] = None,
    split: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=WEIGHT",
            help="An arm of an A/B test: a policy and its share of the traffic.",
        ),
    ] = None,
    shadow: Annotated[
        str | None,
        Option(metavar="NAME", help="A policy to run for comparison, without acting on it."),
    ] = None,
    database: Annotated[
        str | None,
        Option(
            envvar="FAWAC_DATABASE",
            metavar="FILE|URL",
            help="Where outcomes and incidents go: a file or a postgresql:// URL; fawac.db by "
            "default.",
        ),
    ] = None,
    shield: Annotated[
        bool | None, Option(help="Let the recovery actor take over in danger; off by default.")
    ] = None,
    allow_harmful_shield: Annotated[
        bool | None,
        Option("--allow-harmful-shield", help="Allow a shield that its bundle marks as harmful."),
    ] = None,
    compile: Annotated[
        bool | None,
        Option(
            "--compile", help="Compile each graph as C, for quicker steps. It needs a C compiler."
        ),
    ] = None,
    share_bundles: Annotated[
        bool | None, Option(help="Let robots fetch bundles to run themselves; on by default.")
    ] = None,
    alert_rate: Annotated[
        float | None,
        Option(
            metavar="SHARE",
            parser=share,
            help="The share of safe episodes that may alert; 0.05 by default.",
        ),
    ] = None,
    webhook: Annotated[
        str | None,
        Option(envvar="FAWAC_WEBHOOK", metavar="URL", help="Post alerts to this URL as JSON."),
    ] = None,
    alertmanager: Annotated[
        list[str] | None,
        Option(
            envvar="FAWAC_ALERTMANAGER", metavar="URL", help="Push alerts to this Alertmanager."
        ),
    ] = None,
    notify: Annotated[
        list[str] | None,
        Option(
            envvar="FAWAC_NOTIFY",
            metavar="URL",
            help="Page Slack, PagerDuty or another service, by its Apprise URL.",
        ),
    ] = None,
    public_url: Annotated[
        str | None,
        Option(
            envvar="FAWAC_PUBLIC_URL",
            metavar="URL",
            help="The console as people reach it, for links in alerts.",
        ),
    ] = None,
    record: Annotated[
        Path | None, Option(metavar="DIR", help="Write served episodes to this folder.")
    ] = None,
    tls_cert: Annotated[
        Path | None, Option(metavar="FILE", help="The server's certificate; turns TLS on.")
    ] = None,
    tls_key: Annotated[
        Path | None, Option(metavar="FILE", help="The private key of --tls-cert.")
    ] = None,
    tls_client_ca: Annotated[
        Path | None,
        Option(metavar="FILE", help="Require client certificates from this certificate authority."),
    ] = None,
    robot_token_file: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="A file of robots' tokens. Without it, $FAWAC_ROBOT_TOKEN is used."
        ),
    ] = None,
    admin_token_file: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A file of operators' tokens. Without it, $FAWAC_ADMIN_TOKEN is used.",
        ),
    ] = None,
    viewer_token_file: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A file of tokens that can only read. Without it, $FAWAC_VIEWER_TOKEN is used.",
        ),
    ] = None,
    allow_unauthenticated: Annotated[
        bool | None,
        Option(
            "--allow-unauthenticated",
            help="Serve other machines even though callers are not authenticated.",
        ),
    ] = None,
    config: ConfigFile = None,
) -> None:
    """Serve bundles over gRPC, with metrics, alerts and a console."""
    # Each flag is named as its field of ServeConfig. This must come before any other local.
    flags = dict(locals())

    from fawac.settings import merge, parse, read_toml
    from fawac_serving import server
    from fawac_serving.config import ServeConfig

    del flags["config"], flags["split"]
    # None leaves the file's value in place, and so must a repeatable flag that was not given.
    given = {name: None if value == [] else value for name, value in flags.items()}
    values = merge(read_toml(config), given)

    # --split replaces the file's arms, and keeps the rest of its experiment.
    if split:
        experiment = values.get("experiment")
        rest = merge(experiment) if isinstance(experiment, dict) else {}
        values["experiment"] = rest | {"arms": weights(split)}

    server.serve(parse(ServeConfig, values, config))
