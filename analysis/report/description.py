"""The report's opening description: what a run solved, by which method, and over which links."""

from typing import NamedTuple

from ...protocol.display import number
from ...protocol.quantizers.base import FLOAT64_LEVELS
from ..saved import SavedRun

_WEIGHTS = "the model's weights"
_PROBLEMS = {
    "dispatch": ("an economic dispatch (generators share a demand at the least total cost)", "the price"),
    "power-flow": (
        "a DC optimal power flow (a grid's areas meet the load at the least cost, within the lines' ratings)",
        "the voltage angles and flows at the borders between areas",
    ),
    "dead-zone": ("the QDPD paper's test problem (find the x that minimizes the sum of their costs)", "the minimizer"),
    "least-squares": ("a least-squares regression on data that is split among them", _WEIGHTS),
    "huber": ("a robust (Huber) regression on data that is split among them", _WEIGHTS),
    "logistic": ("a logistic regression on data that is split among them", _WEIGHTS),
    "softmax": ("a multiclass (softmax) regression on data that is split among them", _WEIGHTS),
}
_COUPLED = "a problem in which their own models are coupled by shared constraints", "the shared prices and values"
_OTHER = "a custom problem (find the x that minimizes the sum of their costs)", "the minimizer"
"""Each pair above describes a problem, and what x means in it."""
_METHODS = {
    "qdpd": "QDPD (a quantized distributed primal-dual method)",
    "gradient-tracking": "gradient tracking",
    "nids": "NIDS (a decentralized gradient method)",
    "lead": "LEAD (a gradient method with compressed messages)",
    "choco": "CHOCO (a gradient method with compressed messages)",
    "push-pull": "the push-pull gradient method",
    "admm": "ADMM (the alternating direction method of multipliers)",
    "alternating-admm": "ADMM with two groups of agents that take turns",
    "self-tuning-admm": "an ADMM that learns its own penalties",
    "edge-admm": "ADMM with a separate message for each link",
}


class Description(NamedTuple):
    problem: str
    x: str
    method: str
    links: str
    levels: int | None
    """The number of quantizer levels, or None if values are sent as float64."""


def describe(run: SavedRun) -> Description:
    plan, link, medium = run.header.plan, run.scenario.link, run.scenario.medium
    problem, x = _PROBLEMS.get(run.folder.parts["problem"].name, _COUPLED if plan.couplings else _OTHER)
    method = _METHODS.get(plan.algorithm.name, f"a custom method ({plan.algorithm.name})")
    simulated = "simulated " if run.summary.engine == "memory" else ""
    links = f"a {simulated}{link.medium} bus" if medium.is_bus else f"{simulated}{medium.transport.upper()} links"
    if link.rate:
        links += f" at {number(link.rate)} bit/s"
    faults = [f"{number(100 * link.loss)}% packet loss"] if link.loss else []
    if link.delay or link.jitter:
        faults.append("delay")
    if faults:
        links += f" with injected {' and '.join(faults)}"
    levels = None if plan.layout.levels == FLOAT64_LEVELS else plan.layout.levels
    return Description(problem, x, method, links, levels)
