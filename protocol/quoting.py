"""Commands that messages offer the user, quoted for this system's shell."""

import re
import shlex
import sys
from collections.abc import Iterable


def for_powershell(word: str) -> str:
    """A plain path stays bare, and so suits cmd too. PowerShell takes curly quotes for straight ones."""
    if re.fullmatch(r"[\w+=:./\\-]+", word):
        return word
    return "'" + re.sub("['\u2018-\u201b]", r"\g<0>\g<0>", word) + "'"


def quoted(word: str) -> str:
    return for_powershell(word) if sys.platform == "win32" else shlex.quote(word)


def command_line(words: Iterable[str]) -> str:
    return " ".join(map(quoted, words))
