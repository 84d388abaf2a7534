"""Arguments and options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeAlias

from typer import Argument, Option

if TYPE_CHECKING:
    from ..scenarios.loading import Source

ScenarioName: TypeAlias = Annotated[
    str, Argument(metavar="SCENARIO", help="A TOML file, or a name from `qdpd scenarios`.")
]
RunPath: TypeAlias = Annotated[Path, Argument(metavar="RUN", help="A run folder.")]
Settings: TypeAlias = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a key, as in quantizer.levels=2.")
]
Constants: TypeAlias = Annotated[
    list[str] | None,
    Option("--constant", metavar="NAME=VALUE", help="Set c1, c2, beta, rho_0 or scale in the paper's theorems."),
]
Out: TypeAlias = Annotated[
    Path | None, Option("--out", metavar="DIR", help="Where to write. Default: a new folder under runs/.")
]
ENGINE = Option("--engine", metavar="processes|memory", help="A process for each agent, or all in this one.")
Engine: TypeAlias = Annotated[str, ENGINE]
Realtime: TypeAlias = Annotated[bool, Option("--realtime", help="Start round k at k times the period.")]
Ports: TypeAlias = Annotated[
    str | None, Option("--ports", metavar="A:B", help="Publish on ports A to B, both included.")
]
AsJson: TypeAlias = Annotated[bool, Option("--json", help="Print one JSON value.")]
Dask: TypeAlias = Annotated[
    str | None, Option("--dask", metavar="ADDRESS", help="Use the workers of this Dask scheduler.")
]
PluginFiles: TypeAlias = Annotated[
    list[Path] | None, Option("--plugin", metavar="FILE.py", help="This machine's copy of your own code.")
]
Advertise: TypeAlias = Annotated[
    str | None, Option("--advertise", metavar="HOST", help="The address at which others reach this machine.")
]
TokenFile: TypeAlias = Annotated[
    Path | None, Option("--token-file", metavar="FILE", help="The file that holds the join token.")
]
PlainLinks: TypeAlias = Annotated[
    bool, Option("--plain-links", help="Leave the agents' links unencrypted, for Wireshark.")
]
JoinTimeout: TypeAlias = Annotated[
    float, Option("--join-timeout", metavar="SECONDS", min=0.1, help="How long to wait for all agents.")
]
LISTEN = Option("--listen", metavar="HOST:PORT", help="Where agents join. 0.0.0.0 is every interface.")


def constants_of(constants: list[str] | None) -> dict[str, object]:
    from ..scenarios.loading import parse_value

    pairs = (constant.partition("=") for constant in constants or ())
    return {name.strip(): parse_value(name, value) for name, _, value in pairs}


def source_of(scenario: str, settings: list[str] | None) -> "Source":
    """Opens SCENARIO, and applies each --set to it."""
    from ..scenarios.loading import open_source, parse_settings

    return open_source(scenario).with_values(parse_settings(settings or ()))
