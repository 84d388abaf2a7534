"""`qdpd run`."""

from . import options


def run(
    scenario: options.ScenarioName,
    settings: options.Settings = None,
    out: options.Out = None,
    engine: options.Engine = "processes",
    realtime: options.Realtime = False,
    ports: options.Ports = None,
    dask: options.Dask = None,
    as_json: options.AsJson = False,
) -> None:
    """Run a scenario, with a process for each agent."""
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
        dask=dask,
    )
