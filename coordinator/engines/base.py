"""The interface through which a session drives its agents, which every engine implements."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

from numpy.typing import NDArray

from ...agent.clock import Clock
from ...protocol.arrays import Floats
from ...protocol.control.messages import Control, Process, Report, Saved
from ...scenarios.schema import Scenario
from ...store.log.bodies import Checkpoint, ControlCounts, Epoch, Header
from ...store.log.window import Window

Answer = TypeVar("Answer", bound=Control)


class AgentLost(Exception):
    """An agent died, or broke the protocol. All agents roll back to the last checkpoint."""

    def __init__(self, agent: int, how: str, by_itself: bool = True, advice: str = "") -> None:
        """`agent` is 0 for the fork helper. `by_itself` is False if it may have been killed or disconnected."""
        super().__init__(f"Agent {agent} {how}" if agent else f"The process that starts the agents {how}")
        self.agent, self.by_itself = agent, by_itself
        self.advice = advice or "Look at its cost's code, and at its machine's memory."
        """What the user is told to do if the loss keeps happening."""


class AgentsBack(Exception):
    """Every agent that died while the others went on has been replaced by a new process."""


class CutShort(Exception):
    """The time is up, or the user has interrupted."""


class AgentInfo(NamedTuple):
    process: Process
    instance: bytes
    """A unique value that distinguishes a process from its replacement."""
    private: str | None
    """The hash of its private rows, if it has any."""


class Gathered(NamedTuple):
    """All agents' reports of one window, stacked into arrays."""

    window: Window
    x: Floats
    """Indexed by sample, agent and coordinate. The last sample is at the window's end; the others are traced."""
    gradient_sums: Floats
    sent: Floats
    lost: tuple[int, int] | None = None
    """The first (round, agent) at which a quantizer saturated, so that its range could never reach the state again."""
    diverged: tuple[int, int] | None = None
    states: list[bytes] | None = None
    absent: Sequence[int] = ()


Reports: TypeAlias = Sequence[Report | None] | Gathered
"""Each agent's report, with None for an absent agent; or one `Gathered`, if the agents ran as arrays."""


class Engine(ABC):
    """Runs the agents: `ProcessEngine` behind sockets, `MemoryEngine` and `SimulatedEngine` in this process."""

    name: str
    is_simulated = False

    def __init__(self) -> None:
        self.on_wait: Callable[[], None] = lambda: None
        """A callback that runs whenever the engine waits. It raises CutShort to end the wait."""
        self.absent: dict[int, AgentLost] = {}
        """The agents that have died while the others go on. Their answers are None."""

    @abstractmethod
    def assemble(self, epoch: int, private: list[str | None] | None) -> list[AgentInfo]:
        """Waits until every agent has joined, and starts an epoch.

        `private` holds the hashes of the rows that agents must bring, once set-up has fixed them.
        """

    @abstractmethod
    def ask(self, requests: Mapping[int, Control], answer: type[Answer]) -> list[Answer]:
        """Sends each agent its request, and returns the answers in the same order."""

    @abstractmethod
    def link(self, scenario: Scenario, header: Header, epoch: Epoch) -> Epoch:
        """Connects neighbours, and returns the epoch's record with the links' details filled in."""

    def now(self) -> float:
        """Returns the time on the clock that `start` returns, which may be simulated."""
        return time.monotonic()

    @abstractmethod
    def start(self, checkpoint: Checkpoint, period: float | None, limit: int) -> Clock:
        """Starts the run's clock from the checkpoint. No later grant will go beyond round `limit`."""

    @abstractmethod
    def grant(self, until: int, checkpoint: bool) -> None:
        """Lets the agents run up to round `until`. With `checkpoint`, their reports include their states."""

    @abstractmethod
    def collect(self, start: int, end: int) -> Reports:
        """Waits for the reports of this window, which must be the oldest one that is granted and not collected."""

    @abstractmethod
    def halt(self) -> int:
        """Stops all agents. Returns the round to end at: in lock-step, the last that all have finished."""

    @abstractmethod
    def cut(self, start: int, end: int) -> Reports:
        """After a halt, brings all agents to round `end`. Returns their reports since `start`, if `end` is later."""

    @abstractmethod
    def save(self) -> Sequence[Saved | None]:
        """Returns each agent's state and outputs at the epoch's end."""

    def in_flight(self) -> bytes | None:
        """Returns the state of the links, if a checkpoint must hold it."""
        return None

    @abstractmethod
    def idle(self, seconds: float) -> None: ...

    def control_counts(self) -> ControlCounts:
        return ControlCounts()

    @abstractmethod
    def close(self, code: int, text: str) -> None:
        """Dismisses the agents with this exit code, and leaves no process behind."""


def require_shape(agent: int, shape: tuple[int, ...], **arrays: NDArray[Any] | None) -> None:
    """Raises AgentLost unless each array that the agent sent has this shape."""
    for name, array in arrays.items():
        if array is not None and array.shape != shape:
            raise AgentLost(agent, f"sent a malformed {name}")
