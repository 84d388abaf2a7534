"""The bits alone of round after round, which are small enough that the page can often hold a whole run's."""

from collections.abc import Iterator

from ..figures.tape import MOST_BITS, Tape, packed_bits
from ..saved import SavedRun


def reel(run: SavedRun, tape: Tape, most_bytes: int) -> str:
    """From round 0, as far as fits. Semicolons part the rounds, spaces the agents, and commas their frames."""
    if tape.schedule.most_bytes > MOST_BITS // 8:
        return ""
    kept = bytearray()
    with run.reading():
        for line in _lines(run, tape):
            if len(kept) + len(line) > most_bytes:
                break
            kept += f"{line};".encode()
    return kept[:-1].decode()


def _lines(run: SavedRun, tape: Tape) -> Iterator[str]:
    for window in run.wire.windows():
        logs = [iter(window[agent].frames()) for agent in tape.agents]
        for k in range(window[0].start, min(window[0].end, tape.rounds)):
            turns = (zip(tape.schedule.of_round(k), log, strict=False) for log in logs)
            yield " ".join(
                ",".join(packed_bits(frame, codec.unpack(frame).code_bits) for codec, frame in turn) for turn in turns
            )
