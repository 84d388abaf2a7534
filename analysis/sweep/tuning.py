"""`--tune`: searches for the values of one run's "auto" parameters that reach the accuracy in the fewest rounds.

This is a pattern search on a log scale, starting from the automatic values. It moves one parameter for as long as that
helps, and then shrinks that parameter's step. Every run gets the same number of trials. A trial may take slightly more
rounds than the best so far, and is dropped after a third of those if it is far behind. Unlike a run, the search uses
the optimum.
"""

import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import cycle
from math import ceil, inf, log
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from ...agent.build import method_kind, range_kind
from ...coordinator import runner
from ...coordinator.options import RunOptions
from ...coordinator.setup import set_up_in_memory
from ...protocol.errors import InputError, RunError
from ...scenarios.inputs import Inputs
from ...scenarios.schema import Scenario, keys_of
from ..saved import SavedRun
from ..traffic.accuracy import crossing

DEFAULT_TRIALS = 30
_FIRST_ROUNDS, _MOST_ROUNDS = 1500, 5000
_ROOM, _HOPELESS = 1.2, 4.0
"""Multiples of the best round count so far: a trial's round limit, and the estimate above which it is dropped."""
_WIDE, _NARROW, _FINEST = 4.0, 1.4, 1.03
"""Step factors: the initial one for most keys, the initial one for the fractions in `_SHARES`, and the smallest."""
_DAMPING = "algorithm.relaxation"
_SHARES = (_DAMPING, "algorithm.smoothing", "algorithm.gain", "quantizer.pace")


def after_set_up(inputs: Inputs) -> Inputs:
    """Returns the inputs after set-up. Only set-up reveals whether a model is coupled, which decides its method."""
    with suppress(RunError):  # The run will fail in the same way, and its row will say so.
        return set_up_in_memory(inputs)[0]
    return inputs


def free_keys(inputs: Inputs) -> list[str]:
    """Returns the keys that the run uses, and that the scenario leaves at "auto"."""
    scenario = inputs.scenario
    method, quantizer = method_kind(inputs.parts["algorithm"]), range_kind(inputs.parts["quantizer"])
    required = {field.name for field in msgspec.structs.fields(method.parameters) if field.required}
    given = keys_of(scenario.algorithm, method.parameters)
    values: dict[str, Any] = {f"algorithm.{key}": value for key, value in given.items() if key in required}
    if "network.weight" in method.needs.hessians_for:  # In other methods, the weight duplicates their own keys.
        values = {"network.weight": scenario.network.weight} | values
    values |= {"quantizer.decay": scenario.quantizer.decay} if quantizer.shrinks else {}
    values |= {"quantizer.pace": scenario.quantizer.pace} if quantizer.uses_pace() else {}
    return [key for key, value in values.items() if value == "auto"]


def values_of(scenario: Scenario, keys: list[str]) -> dict[str, float]:
    return {key: attrgetter(key)(scenario) for key in keys}


class _Trial(NamedTuple):
    rounds: float
    """The rounds needed to reach the accuracy: counted, or extrapolated from the progress so far."""
    run: SavedRun | None = None


def _judged(result: runner.Result, accuracy: float) -> _Trial:
    if result.summary.status == "interrupted":
        raise KeyboardInterrupt
    run = SavedRun(result.folder)
    if result.summary.status in ("failed", "diverged", "saturated") or run.optimum is None:
        return _Trial(inf, run if run.summary.rounds else None)
    if (reached := crossing(run, accuracy)) is not None:
        return _Trial(reached, run)
    errors = [run.errors(sample)[1] for sample in run.samples()]
    first, last = max(errors[0], 1.0), max(errors[-len(errors) // 20 :])
    is_gaining = accuracy < last < first
    return _Trial(run.summary.rounds * log(first / accuracy) / log(first / last) if is_gaining else inf, run)


def _run_trial(inputs: Inputs, accuracy: float, folder: Path, values: dict[str, float], best: float) -> _Trial:
    most = _FIRST_ROUNDS if best == inf else min(ceil(_ROOM * best) + 1, _MOST_ROUNDS)
    most, options = min(most + inputs.timeline.last_round, inputs.scenario.stop.rounds), RunOptions(folder, "memory")
    shutil.rmtree(folder, ignore_errors=True)
    try:
        source = inputs.source.with_values(values | {"stop.rounds": ceil(most / 3)})
        trial = _judged(runner.start(source, options), accuracy)
    except InputError:  # The value is out of its key's bounds.
        return _Trial(inf)
    goes_on = trial.run and trial.run.summary.status == "round-limit"
    if not goes_on or (trial.rounds > _HOPELESS * best and not inputs.timeline):
        return trial
    return _judged(runner.resume(folder, {"stop.rounds": most}, inputs.plugins, options), accuracy)


def tuned_values(inputs: Inputs, accuracy: float, trials: int, folder: Path) -> dict[str, float]:
    """Returns the best values that were found. `folder` is for the trials, and is removed."""
    if not (trials and (keys := free_keys(inputs))):
        return {}
    try:
        return _search(keys, trials, partial(_run_trial, inputs, accuracy, folder))
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _moved(values: dict[str, float], key: str, factor: float) -> dict[str, float]:
    """Multiplies one key by `factor`. The gain moves inversely to the weight: their product sets QDPD's stability."""
    factors = {key: factor} | ({"algorithm.gain": 1 / factor} if key == "network.weight" else {})
    return values | {name: float(f"{values[name] * by:.4g}") for name, by in factors.items() if name in values}


def _search(keys: list[str], left: int, run: Callable[[dict[str, float], float], _Trial]) -> dict[str, float]:
    first = run({}, inf)
    if first.run is None or first.run.optimum is None:
        return {}
    best, values = first.rounds, values_of(first.run.scenario, keys)
    factors, left = {key: _NARROW if key in _SHARES else _WIDE for key in keys if values[key]}, left - 1
    for key in cycle(list(factors)):
        if left <= 0 or not factors:
            break
        if key not in factors:
            continue
        before = values
        for factor in (factors[key], 1 / factors[key]):
            while left > 0:
                tried = _moved(values, key, factor)
                trial, left = run(tried, best), left - 1
                # A larger value may fail only because the relaxation is barely stable, so retry with less of it.
                can_damp = key != _DAMPING and _DAMPING in values
                if trial.rounds == inf and best > _MOST_ROUNDS and factor > 1 and left and can_damp:
                    tried = _moved(tried, _DAMPING, 1 / _NARROW)
                    trial, left = run(tried, best), left - 1
                if not trial.rounds < best:
                    break
                best, values = trial.rounds, tried
            if values is not before:
                factors[key] = factor
                break
        factors[key] **= 0.5
        if 1 / _FINEST < factors[key] < _FINEST:
            del factors[key]
    return values
