"""Answers the coordinator's messages that need no sockets. Both engines set agents up through this."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..protocol.control import Control
from ..protocol.errors import InputError, PeerError
from ..protocol.frames import Schedule
from ..protocol.plan import Plan
from ..protocol.quantizers.base import Quantizer
from ..protocol.rows import Rows
from ..protocol.serial import dumps, loads
from .algorithms.base import AlgorithmSetup
from .core import Agent
from .local_cost import LocalCost, curvature_summary
from .parts import build_algorithm, build_quantizer
from .plugins import Plugins
from .probe import probe
from .problem import LocalProblem


@lru_cache(1)
def _common(packed_plan: bytes, cost_takes_floats: bool) -> tuple[Plan, Schedule, Quantizer | None, bool]:
    """What agents in one process can share: the memo of frames, and a built-in quantizer, which has no state.

    The last value says whether vectors are plain floats.
    """
    plan = Plan.from_dict(loads(packed_plan))
    quantizer = None if plan.quantizer.sha256 else build_quantizer(plan.quantizer, plan.quantizer_setup, Plugins())
    scalar = cost_takes_floats and not plan.algorithm.sha256 and getattr(quantizer, "accepts_floats", False)
    return plan, Schedule(plan.layout, scalar), quantizer, scalar


class Member:
    def __init__(self, plugins: Plugins, private_rows: Rows | None = None) -> None:
        self._plugins, self._private_rows = plugins, private_rows
        self.number: int | None = None
        self.handlers: dict[str, Callable[[Control], Control]] = {
            "assign": self._assign,
            "standardize": self._standardize,
            "plan": self._plan,
            "probe": self._probe,
            "save": self._save,
        }

    def _assign(self, message: Control) -> Control:
        rows = self._private_rows or (Rows(**message["rows"]) if message["rows"] else None)
        self.number = message["agent"]
        self._problem = LocalProblem(message["agent"], message["agents"], message["problem"], rows)
        return {"kind": "columns", **self._problem.moments()}

    def _standardize(self, message: Control) -> Control:
        problem = self._problem
        self._cost = problem.cost(message["features"], message["positions"], self._plugins)
        if self._cost.dimension > problem.spec["most_dimension"]:
            raise InputError(
                f"The cost's dimension is {self._cost.dimension:,}, and the limit for {problem.agents:,} "
                f"agents is {problem.spec['most_dimension']:,}. Use fewer coordinates or fewer agents."
            )
        self._start = problem.start(self._cost.dimension)
        summary = curvature_summary(self._cost, self._start, problem.agents)
        self._smoothness = summary["smoothness"]
        return {"kind": "curvature", **summary}

    def _plan(self, message: Control) -> Control:
        number = self._problem.agent
        plan, schedule, built_in, scalar = _common(dumps(message["plan"]), hasattr(self._cost, "on_floats"))
        quantizer = built_in or build_quantizer(plan.quantizer, plan.quantizer_setup, self._plugins)
        self._local = LocalCost(self._cost.on_floats if scalar else self._cost, plan.quantizer_setup.scale)
        setup = AlgorithmSetup(
            number, self._local, message["weights"], message["mixing"], message["turns"], plan.tuning
        )
        self.agent = Agent(
            number,
            plan,
            schedule,
            build_algorithm(plan.algorithm, setup, plan.dimension, self._plugins),
            quantizer,
            list(message["weights"]),
            self._start.item() if scalar else self._start,
        )
        if message["state"] is not None:
            try:
                self.agent.restore(message["state"])
            except (PeerError, ValueError, TypeError, LookupError):
                raise InputError(
                    "The checkpoint was written by another version of qdpd, in a form that this one cannot go on "
                    "from. Use that version, or run the folder's scenario.toml afresh."
                ) from None
        return {"kind": "planned"}

    def _probe(self, message: Control) -> Control:
        plan, x = self.agent.plan, np.ravel(self.agent.state["x"])
        found = probe(self._cost, x, message["negligible"], plan.quantizer_setup.scale, self._smoothness, plan.agents)
        return {"kind": "probed", **found._asdict()}

    def _save(self, message: Control) -> Control:
        outputs = getattr(getattr(self._cost, "on_floats", None), "outputs", None)
        x = np.ravel(self.agent.state["x"])
        return {"kind": "saved", "state": self.agent.save(), "outputs": outputs(x.item()) if outputs else {}}

    def report(self, checkpoint: bool, connections: list[Any], strangers: int = 0) -> Control:
        """The `window` message for the rounds since the agent opened its window."""
        agent, journal = self.agent, self.agent.journal
        journal.sample(agent.state["x"], agent.algorithm.send(agent.state), (), 0)
        log = {
            "agent": agent.number,
            "end": agent.round,
            **journal.columns(),
            "decoded_crc": agent.own.checksum(),
            "links": [inlet.count() for inlet in agent.inlets],
            "connections": connections,
            "strangers": strangers,
        }
        return {
            "kind": "window",
            "log": log,
            "samples": journal.samples(self._local.gradient),
            "lost": agent.lost,
            "diverged": agent.diverged,
            "state": agent.save() if checkpoint else None,
        }
