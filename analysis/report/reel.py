"""The bits alone of round after round, which are small enough that the page can often hold a whole run's."""

from collections.abc import Iterator

from ...protocol.stream import Coding, Stream
from ..figures.tape import MOST_BITS, Tape, packed_bits
from ..saved import SavedRun


def reel(run: SavedRun, tape: Tape, most_bytes: int) -> str:
    """From round 0, as far as fits. Semicolons part the rounds, spaces the agents, and commas their frames."""
    if tape.schedule.most_bytes > MOST_BITS // 8 or tape.layout.is_per_link:
        return ""
    kept = bytearray()
    with run.reading():
        for line in _lines(run, tape):
            if len(kept) + len(line) > most_bytes:
                break
            kept += f"{line};".encode()
    return kept[:-1].decode()


def _lines(run: SavedRun, tape: Tape) -> Iterator[str]:
    streams = [Stream(Coding(tape.schedule, None)) for _ in tape.agents]

    def turn(k: int, stream: Stream, frames: Iterator[bytes]) -> str:
        sent = zip(tape.schedule.of_round(k), frames, strict=False)
        return ",".join(packed_bits(frame, stream.read(codec, frame).code_bits) for codec, frame in sent)

    for window in run.wire.windows():
        frames = [iter(window.frames(index + 1)) for index in tape.agents]
        for k in range(window.start, min(window.end, tape.rounds)):
            yield " ".join(turn(k, *each) for each in zip(streams, frames, strict=True))
