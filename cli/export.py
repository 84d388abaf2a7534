"""`qdpd export` writes files with which other tools take part in a plan, or read its packets."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..protocol.display import quoted
from .terminal import as_argument, say


def export(
    source: Annotated[Path, Argument(metavar="PLAN_OR_RUN", help="A file from `qdpd plan`, or a run folder.")],
    wireshark: Annotated[Path, Option("--wireshark", metavar="FILE.lua", help="Write a Wireshark dissector.")],
) -> None:
    """Write a Wireshark dissector for a plan or a run."""
    from ..analysis.capture.wireshark import write_dissector

    options = write_dissector(source, wireshark)
    say(f"Wrote {wireshark}. Next: tshark -X {quoted('lua_script:' + as_argument(wireshark))}{options} -r CAPTURE")
