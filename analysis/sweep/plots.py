"""Which figures of a sweep can be asked for."""

from typing import NamedTuple

from ...protocol.errors import InputError

SHOWN, AGAINST = ("error", "gap", "objective", "test"), ("rounds", "bits", "wire", "time", "gradients")


class Plot(NamedTuple):
    show: str
    against: str

    @property
    def file_name(self) -> str:
        return f"{self.show}-against-{self.against}"


DEFAULT_PLOTS = tuple(Plot("error", against) for against in AGAINST[:3])


def checked_plot(show: str, against: str) -> Plot:
    if show not in SHOWN:
        raise InputError(f"Cannot plot {show!r}. Choose from: {', '.join(SHOWN)}.")
    if against not in AGAINST:
        raise InputError(f"Cannot plot against {against!r}. Choose from: {', '.join(AGAINST)}.")
    return Plot(show, against)


def parse_plot(text: str) -> Plot:
    """As in gap:gradients. With one word, it is the error against that."""
    show, _, against = text.rpartition(":")
    return checked_plot(show or "error", against)
