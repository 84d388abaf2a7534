"""The phases of a run, and every way from one to another.

Theory of operation. A run is a series of epochs. Each starts from the last checkpoint, on fresh links:

    ASSEMBLING → SETTING_UP or REJOINING → LINKING → RUNNING ⇄ PROBING → WAITING_OUT → SAVING → ENDED

When time runs out or the user interrupts, HALTING stops all agents at one round, and SAVING follows. Before there
are rounds to save, or while they are being saved, the run just ends. When an agent is lost, in any phase,
RECOVERING takes the logs back to the checkpoint, and a new epoch starts. Agents that do not wait go on without
it instead. When it is back, REGROUPING saves them as they are, and the new epoch starts from there.
"""

from enum import Enum, auto


class Phase(Enum):
    ASSEMBLING = auto()
    """Waiting until every agent is there."""
    SETTING_UP = auto()
    """Agents get their rows and measure their costs, and the plan follows. Once in a run."""
    REJOINING = auto()
    """Each new process is told what set-up decided."""
    LINKING = auto()
    """Agents get the plan and their states, and connect to their neighbours."""
    RUNNING = auto()
    """Windows of rounds are granted and recorded, until the stop rule grants no more."""
    PROBING = auto()
    """The agents stand still, and the stop rule may have them measure their costs."""
    WAITING_OUT = auto()
    """In real time, the last round's flow runs on to the end of its period."""
    HALTING = auto()
    SAVING = auto()
    RECOVERING = auto()
    REGROUPING = auto()
    ENDED = auto()


class Event(Enum):
    DONE = auto()
    HAS_PLAN = auto()
    """Set-up took place in an earlier epoch."""
    GO_ON = auto()
    """The probe did not confirm that the run has converged."""
    CUT_SHORT = auto()
    AGENT_LOST = auto()
    AGENT_BACK = auto()


TRANSITIONS: dict[tuple[Phase, Event], Phase] = {
    (Phase.ASSEMBLING, Event.DONE): Phase.SETTING_UP,
    (Phase.ASSEMBLING, Event.HAS_PLAN): Phase.REJOINING,
    (Phase.SETTING_UP, Event.DONE): Phase.LINKING,
    (Phase.REJOINING, Event.DONE): Phase.LINKING,
    (Phase.LINKING, Event.DONE): Phase.RUNNING,
    (Phase.RUNNING, Event.DONE): Phase.PROBING,
    (Phase.RUNNING, Event.CUT_SHORT): Phase.HALTING,
    (Phase.RUNNING, Event.AGENT_BACK): Phase.REGROUPING,
    (Phase.REGROUPING, Event.DONE): Phase.ASSEMBLING,
    (Phase.PROBING, Event.DONE): Phase.WAITING_OUT,
    (Phase.PROBING, Event.GO_ON): Phase.RUNNING,
    (Phase.PROBING, Event.CUT_SHORT): Phase.HALTING,
    (Phase.WAITING_OUT, Event.DONE): Phase.SAVING,
    (Phase.WAITING_OUT, Event.CUT_SHORT): Phase.HALTING,
    (Phase.HALTING, Event.DONE): Phase.SAVING,
    (Phase.SAVING, Event.DONE): Phase.ENDED,
    (Phase.RECOVERING, Event.DONE): Phase.ASSEMBLING,
    **{(phase, Event.AGENT_LOST): Phase.RECOVERING for phase in set(Phase) - {Phase.RECOVERING, Phase.ENDED}},
}
