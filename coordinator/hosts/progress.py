"""What `qdpd agent` shows of its agents' rounds."""

import sys
import time
from collections.abc import Mapping

from ..control.roster import spans

_TERMINAL_SECONDS, _PIPE_SECONDS = 0.5, 5.0


class AgentProgress:
    """One line that rewrites itself on a terminal; in a pipe, a new one now and then."""

    def __init__(self) -> None:
        self._is_terminal = sys.stdout.isatty()
        self._last: tuple[float, int] | None = None

    def show(self, rounds: Mapping[int, int]) -> None:
        now, pause = time.monotonic(), _TERMINAL_SECONDS if self._is_terminal else _PIPE_SECONDS
        if not rounds or (self._last and now < self._last[0] + pause):
            return
        reached, rate = min(rounds.values()), ""
        if self._last and reached >= self._last[1]:
            gained = (reached - self._last[1]) / (now - self._last[0])
            rate = f", {gained:,.{0 if gained >= 10 else 1}f} a second" if gained else ", waiting"
        self._last = now, reached
        line = f"Agent{'s' * (len(rounds) > 1)} {spans(sorted(rounds))}: round {reached:,}{rate}"
        print(f"\r\x1b[K{line}" if self._is_terminal else line, end="" if self._is_terminal else "\n", flush=True)

    def end_line(self) -> None:
        if self._is_terminal and self._last:
            print(flush=True)
            self._last = None
