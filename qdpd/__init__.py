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

if TYPE_CHECKING:
    from ._load import load as load
    from ._run import Run as Run
    from ._run import check as check
    from ._run import plan as plan
    from ._run import run as run
    from ._sweep import sweep as sweep
    from .agent.plan_file import Plan as Plan
    from .agent.plugins.adapters import Algorithm as Algorithm
    from .agent.plugins.adapters import AlgorithmSetup as AlgorithmSetup
    from .agent.plugins.adapters import Cost as Cost
    from .agent.plugins.adapters import Quantizer as Quantizer
    from .agent.plugins.user_cost import Local as Local
    from .agent.standalone import Node as Node
    from .protocol.errors import InputError as InputError
    from .protocol.quantizers.base import Message as Message
    from .protocol.quantizers.base import QuantizerSetup as QuantizerSetup
else:
    _NAMES_BY_MODULE = {
        "._load": ["load"],
        "._run": ["Run", "check", "plan", "run"],
        "._sweep": ["sweep"],
        ".agent.plan_file": ["Plan"],
        ".agent.plugins.adapters": ["Algorithm", "AlgorithmSetup", "Cost", "Quantizer"],
        ".agent.plugins.user_cost": ["Local"],
        ".agent.standalone": ["Node"],
        ".protocol.errors": ["InputError"],
        ".protocol.quantizers.base": ["Message", "QuantizerSetup"],
    }
    __all__ = sorted(name for names in _NAMES_BY_MODULE.values() for name in names)

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return getattr(import_module(module, __name__), name)
        raise AttributeError(f"module 'qdpd' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
