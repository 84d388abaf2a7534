"""`qdpd coordinator`."""

from typing import Annotated

from . import options


def coordinator(
    scenario: options.ScenarioName,
    listen: Annotated[str, options.LISTEN],
    advertise: options.Advertise = None,
    token_file: options.TokenFile = None,
    plain_links: options.PlainLinks = False,
    join_timeout: options.JoinTimeout = 600,
    settings: options.Settings = None,
    out: options.Out = None,
    engine: options.Engine = "processes",
    realtime: options.Realtime = False,
    ports: options.Ports = None,
    as_json: options.AsJson = False,
) -> None:
    """Run a scenario with agents that join from other machines."""
    from ..coordinator.control.addresses import parse_ports
    from ..coordinator.runner import start
    from ..scenarios.loading import open_source, parse_settings
    from .result import conduct

    source = open_source(scenario).with_values(parse_settings(settings or ()))
    conduct(
        lambda how: start(source, how),
        as_json,
        out=out,
        engine=engine,
        realtime=realtime,
        ports=parse_ports(ports),
        listen=listen,
        advertise=advertise,
        token_file=token_file,
        plain_links=plain_links,
        join_timeout=join_timeout,
    )
