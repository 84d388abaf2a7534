"""Quantized distributed primal-dual optimization over real sockets, with every bit counted.

    run = qdpd.run("paper", quantizer={"packing": "prefix"})
    run.status, run.x, run.traffic.code_bits

The names listed in `__all__` are the whole public API. Each is imported when first used, so that an agent
process loads only what it needs.
"""

from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING

# In a checkout, this folder shadows the installed package, which alone holds the subpackages.
__path__ = extend_path(__path__, __name__)

_HOMES = {
    "run": "._run",
    "load": "._load",
    "Run": "._run",
    "check": "._run",
    "sweep": "._sweep",
    "plan": "._run",
    "Plan": ".agent.plan_file",
    "Node": ".agent.standalone",
    "InputError": ".protocol.errors",
    "Local": ".agent.plugins.user_cost",
    "Cost": ".agent.plugins.adapters",
    "Quantizer": ".agent.plugins.adapters",
    "QuantizerSetup": ".protocol.quantizers.base",
    "Message": ".protocol.quantizers.base",
    "Algorithm": ".agent.plugins.adapters",
    "AlgorithmSetup": ".agent.plugins.adapters",
}
__all__ = [
    "Algorithm",
    "AlgorithmSetup",
    "Cost",
    "InputError",
    "Local",
    "Message",
    "Node",
    "Plan",
    "Quantizer",
    "QuantizerSetup",
    "Run",
    "check",
    "load",
    "plan",
    "run",
    "sweep",
]

if TYPE_CHECKING:
    from ._load import load
    from ._run import Run, check, plan, run
    from ._sweep import sweep
    from .agent.plan_file import Plan
    from .agent.plugins.adapters import Algorithm, AlgorithmSetup, Cost, Quantizer
    from .agent.plugins.user_cost import Local
    from .agent.standalone import Node
    from .protocol.errors import InputError
    from .protocol.quantizers.base import Message, QuantizerSetup
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'qdpd' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
