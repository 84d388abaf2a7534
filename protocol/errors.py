"""The exceptions, classified by the source of the fault. Each message names both the cause and the fix."""

import difflib
from collections.abc import Iterable

BAD_INPUT, NOT_CONVERGED, FAILED, INTERRUPTED = 2, 3, 4, 130
"""The exit codes of the commands and of agent processes."""


class QdpdError(Exception):
    """Any fault that qdpd can explain."""


class InputError(QdpdError, ValueError):
    """A scenario, file or option that cannot be used. Exit code 2."""


class RunError(QdpdError):
    """An agent, a link or the disk failed. Exit code 4."""


class UserCodeError(RunError):
    """A user's cost, quantizer or algorithm raised, or returned something unusable."""


class NotFinite(UserCodeError):
    """A user's function returned NaN or infinity. A probe or a trial step may catch this and try a shorter step."""


class PeerError(QdpdError):
    """Bytes from a socket or a file violate the protocol."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Returns a sentence that offers the nearest known spelling, or else lists the choices."""
    choices = {choice.casefold(): choice for choice in known}
    nearest = difflib.get_close_matches(word.strip().casefold(), choices, n=1)
    if nearest:
        return f"Did you mean {choices[nearest[0]]!r}?"
    shown = list(choices.values())
    return "Choose from: " + ", ".join(shown[:20]) + (", …" if len(shown) > 20 else ".")
