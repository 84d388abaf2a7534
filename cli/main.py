"""The `qdpd` command: its subcommands, and the message and exit code for each kind of error.

Each subcommand imports NumPy, ZeroMQ and the like inside its functions, so that `--help` is quick.
"""

import json
import sys
from contextlib import suppress
from typing import Annotated, NoReturn

import typer

from ..protocol.errors import BAD_INPUT, FAILED, INTERRUPTED, InputError, QdpdError
from . import line, prepare, results, run
from .terminal import diverted_prints, warn

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    run.run,
    results.inspect,
    results.watch,
    results.report,
    prepare.scenarios,
    prepare.check,
    results.sweep,
    prepare.plan,
    results.reproduce,
    run.coordinator,
    run.agent,
    run.resume,
    line.node,
    line.listen,
    prepare.export,
):
    app.command()(diverted_prints()(_command))


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"qdpd {version('qdpd')}")
        raise typer.Exit


@app.callback()
def _qdpd(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Agents minimize a sum of private costs, sending each other a few bits. Start with: qdpd run paper"""


def _stop(code: int, message: str) -> NoReturn:
    warn(message)
    if "--json" in sys.argv:
        status = {BAD_INPUT: "bad-input", FAILED: "failed", INTERRUPTED: "interrupted"}[code]
        with suppress(OSError):
            print(json.dumps({"status": status, "message": message}), flush=True)
    sys.exit(code)


def main() -> None:
    command = typer.main.get_command(app)
    try:
        try:
            # Typer's own runner would swallow Ctrl-C and a closed pipe.
            with command.make_context("qdpd", sys.argv[1:]) as context:
                command.invoke(context)
        finally:
            sys.stdout.flush()
    except typer.Exit as done:
        sys.exit(done.exit_code)
    except InputError as error:
        _stop(BAD_INPUT, f"Error: {error}")
    except QdpdError as error:
        _stop(FAILED, f"Error: {error}")
    except MemoryError:
        _stop(FAILED, "Error: out of memory. Use fewer agents or a smaller problem.")
    except KeyboardInterrupt:
        _stop(INTERRUPTED, "Interrupted.")
    except OSError as error:
        _stop(FAILED, f"Error: {error.filename or 'the system'}: {error.strerror}.")
    except Exception as error:
        # Some releases of Typer bring their own copy of Click, so usage errors are recognized by this method.
        if not hasattr(error, "format_message"):
            raise
        usage = error.format_message()
        _stop(BAD_INPUT, usage if len(sys.argv) == 1 else f"Error: {usage.rstrip('.')}. See --help.")
