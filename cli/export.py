"""`qdpd export` writes a Wireshark dissector for a plan or a run, or a plan's node in C."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..protocol.display import quoted
from ..protocol.errors import InputError
from .terminal import as_argument, say


def export(
    source: Annotated[Path, Argument(metavar="PLAN_OR_RUN", help="A file from `qdpd plan`, or a run folder.")],
    wireshark: Annotated[
        Path | None, Option("--wireshark", metavar="FILE.lua", help="Write a Wireshark dissector.")
    ] = None,
    c_folder: Annotated[Path | None, Option("--c", metavar="DIR", help="Write a plan's node in C.")] = None,
) -> None:
    """Write a Wireshark dissector, or a node in C for firmware."""
    if not (wireshark or c_folder):
        raise InputError("Give --wireshark FILE.lua for a dissector, or --c DIR for a node in C.")
    if c_folder:
        _export_c(source, c_folder)
    if wireshark:
        from ..analysis.capture.wireshark import write_dissector

        options = write_dissector(source, wireshark)
        say(f"Wrote {wireshark}. Next: tshark -X {quoted('lua_script:' + as_argument(wireshark))}{options} -r CAPTURE")


def _export_c(source: Path, folder: Path) -> None:
    from ..agent.firmware.export import export_c
    from ..agent.plan_file import Plan

    has_costs, name = export_c(Plan.load(source), folder), as_argument(folder)
    say(f"Wrote the C node to {folder}.")
    if not has_costs:
        say("The plan holds no cost that C has. Write cost.c there, as host.c describes.")
    say(f"Next: make -C {quoted(name)} && {quoted(f'{name}/node')} 1 PORT")
