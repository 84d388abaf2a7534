"""`qdpd agent`."""

import os
from typing import Annotated

import typer
from typer import Argument, Option

from ..protocol.errors import InputError
from . import options
from .terminal import warn


def agent(
    token: Annotated[str | None, Argument(metavar="[TOKEN]", help="As the coordinator printed it.")] = None,
    token_file: options.TokenFile = None,
    count: Annotated[int, Option("--count", metavar="K", min=1, max=100_000, help="Agents to start here.")] = 1,
    first: Annotated[
        int | None, Option("--id", metavar="I", min=1, help="The first one's number. Default: any that is free.")
    ] = None,
    data: Annotated[
        str | None, Option("--data", metavar="FILE", help="Rows that stay here. {id} stands for the number.")
    ] = None,
    device: Annotated[
        str | None,
        Option("--device", metavar="PORT", help="Its port on a serial bus, or a pyserial URL. May hold {id}."),
    ] = None,
    plugin_files: options.PluginFiles = None,
    ports: options.Ports = None,
    advertise: options.Advertise = None,
    timeout: Annotated[
        float | None,
        Option("--timeout", metavar="SECONDS", min=0.1, help="To wait for the coordinator: 20, or 120 with a file."),
    ] = None,
) -> None:
    """Start agents on this machine, and join a coordinator."""
    from ..coordinator.control.addresses import parse_ports
    from ..coordinator.hosts.joining import JoinOptions, agent_numbers, join

    source = token or token_file
    if not source or (token and token_file):
        raise InputError("Give either the TOKEN that `qdpd coordinator` printed, or --token-file.")
    if token and os.path.isfile(token):
        raise InputError(f"{token} is a file, not a token. Write --token-file {token}.")
    numbers = agent_numbers(first, count)
    how = JoinOptions(
        numbers, data, plugin_files or (), parse_ports(ports), advertise, timeout, device, shows_progress=True
    )
    raise typer.Exit(join(source, how, warn))
