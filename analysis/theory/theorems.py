"""The paper's Theorems 1 and 2, as printed, for λ(0) = 0. docs/departures.md lists misprints."""

from collections.abc import Mapping
from math import ceil, e, exp, expm1, inf, log, log2, sqrt
from typing import Annotated, Any, TypeAlias

import numpy as np
from msgspec import Meta, Struct
from msgspec.structs import asdict, replace
from scipy.optimize import brentq, minimize_scalar

from ...protocol.errors import InputError
from ...scenarios.loading import checked_table
from ...scenarios.schema import LEAST_PERIOD, Table
from .study import Study

_GOLDEN = sqrt((3 + sqrt(5)) / 2)
_MOST_LEVELS = 2**52
_Share: TypeAlias = Annotated[float, Meta(ge=1e-6, le=0.99)]


class FreeConstants(Table, kw_only=True, frozen=True):
    """The constants that the theorems leave to the user."""

    c1: _Share = 0.45
    c2: _Share = 0.45
    beta: _Share | None = None
    """If unset, β is 1/2, or smaller if only a smaller value meets the conditions."""
    rho_0: Annotated[float, Meta(gt=1, le=1e6)] = 2.0
    scale: Annotated[float, Meta(ge=1e-6, le=1e15)] = 1.0
    """A factor on all costs and all weights. A run gets the same effect from the gain α = scale."""


def free_constants(given: Mapping[str, Any]) -> FreeConstants:
    if not isinstance(given, Mapping):
        raise InputError('constants must map names to numbers, as in constants={"c1": 0.3}.')
    free = checked_table("constants", FreeConstants, given)
    if free.c1 + free.c2 >= 1:
        raise InputError(f"Theorem 1 needs c1 + c2 < 1, and they are {free.c1:g} and {free.c2:g}. Lower one of them.")
    return free


class Condition(Struct, frozen=True):
    """An inequality of the form left < right, evaluated."""

    inequality: str
    left: float
    right: float
    holds: bool


class ProofPeriod(Condition, frozen=True):
    """The period that the proof of Theorem 2 chooses, and whether it meets Theorem 1's condition."""

    T: float


class Constants(Struct, frozen=True):
    """What the theorems need to know of a problem, in the paper's symbols."""

    N: int
    n: int
    sigma_2: float
    sigma_N: float
    m_f: float
    kappa: float
    M: float | None
    """‖z(0)‖∞, where z stacks all x_i and λ_i."""
    M1: float | None
    """‖x*‖∞."""
    M2: float | None
    """The greatest ‖∇f_i(x*)‖∞."""

    def scaled(self, factor: float) -> "Constants":
        """Returns the constants of the problem whose costs and weights are all `factor` times as large."""
        spectrum = {"sigma_2": factor * self.sigma_2, "sigma_N": factor * self.sigma_N}
        costs = {"m_f": factor * self.m_f, "M2": self.M2 and factor * self.M2}
        return replace(self, **spectrum, **costs, kappa=self.kappa / factor)


class Theorem1(Constants, frozen=True, kw_only=True):
    """Theorem 1's conditions and, if they hold, the longest period T, initial quantizer step l(0) and least L."""

    holds: bool
    conditions: list[Condition]
    beta: float
    c1: float
    c2: float
    scale: float
    eta: float
    rho: float | None = None
    T: float | None = None
    M0: float | None = None
    l0: float | None = None
    L: int | None = None
    settings: dict[str, float | str] | None = None
    """The scenario keys for a run with these values, or None if the values are beyond a run's limits."""
    weight_needed: float | None = None
    """Where the conditions fail, a `network.weight` that meets them, if there is one."""
    scale_needed: float | None = None
    """Where the conditions fail, a factor on both the costs and the weights that meets them. There always is one."""


class Theorem2(Struct, frozen=True, kw_only=True):
    """Theorem 2's bandwidths, in bit/s per coordinate. They are None if Theorem 1's conditions fail."""

    holds: bool
    conditions: list[Condition]
    ln_gamma: float | None = None
    rho_0: float | None = None
    C0: float | None = None
    C1: float | None = None
    upper_bound: float | None = None
    bandwidth: float | None = None
    lower_bound_as_printed: float | None = None
    lower_bound: float | None = None
    proof_period: ProofPeriod | None = None

    def guaranteed_rate(self, bandwidth: float) -> float | None:
        """Returns the rate ln γ per second that the theorem guarantees at this bandwidth, given a suitable gain."""
        return (bandwidth - self.C1) / self.C0 if self.C0 and self.C1 and bandwidth > self.C1 else None


def _beta(for_rho: float, for_step: float) -> float:
    """Returns β = 1/2, unless only a smaller β keeps the square roots in ρ and l(0) real."""
    most = min((1 - 4 * for_rho) * for_step / for_rho, 1 - 4 * for_step / 3)
    return most / 2 if 0 < most < 0.55 else 0.5


def _sampling_side(period: float, sigma_n: float, eta: float, rho: float) -> float:
    """Returns the left side of the condition on T, which must not exceed c1."""
    return expm1(min(_GOLDEN * sigma_n * period, 300)) * expm1(min(eta * period / 2, 300)) * rho


def theorem_1(problem: Constants, weight: float, free: FreeConstants) -> Theorem1:
    """Evaluates Theorem 1. `weight` is the `network.weight` to which the given eigenvalues belong."""
    given, c1, c2 = problem.scaled(free.scale), free.c1, free.c2
    sigma, kappa, values = given.sigma_N, given.kappa, given.N * given.n
    four, six = given.m_f + 4 * sigma, given.m_f + 6 * sigma
    beta = free.beta or _beta(kappa * kappa * four, kappa * kappa * six)
    eta = beta / (kappa * kappa * six)
    under_rho, under_step = kappa * kappa * (eta + 4) * four, kappa * kappa * (3 * eta + 4) * six
    conditions = [
        Condition("κ²(η + 4)(m_f + 4σ_N) < 1", under_rho, 1.0, under_rho < 1),
        Condition("κ²(3η + 4)(m_f + 6σ_N) < 3", under_step, 3.0, under_step < 3),
    ]
    holds = all(condition.holds for condition in conditions)
    chosen: dict[str, Any] = {"c1": c1, "c2": c2, "scale": free.scale}
    result = Theorem1(**asdict(given), holds=holds, conditions=conditions, beta=beta, eta=eta, **chosen)
    if not holds:
        # Scaling divides κ²·four and κ²·six, and leaves their ratio alone. Twice the least factor leaves a margin.
        least = 4 * kappa * kappa * max(four / (1 - beta * four / six), six / (3 - 3 * beta))
        return replace(result, scale_needed=float(f"{2 * least * free.scale:.1g}"))
    rho = sqrt(2) * (6 * sigma + 2 * given.m_f) * kappa * sqrt(four * (4 * sigma + 11))
    rho /= eta * sqrt(3 + sqrt(5)) * sqrt(sigma * (1 - under_rho))
    period = brentq(lambda T: _sampling_side(T, sigma, eta, rho) - c1, 0, 100 / sigma, xtol=1e-300, maxiter=500)
    result = replace(result, rho=rho, T=period)
    if given.M is None or given.M1 is None or given.M2 is None:
        return result
    root = sqrt(values)
    m_0 = sqrt(2) * root * given.M + (root / given.sigma_2 + root) * given.M1 + root * given.M2
    m_0 = m_0 or 1.0  # The M's are upper bounds, and a start at an optimum of 0 still needs a step.
    growth = exp(eta * period / 2 + _GOLDEN * sigma * period)
    step = sqrt(2) * c2 * m_0 / (kappa * sigma) * sqrt((3 - under_step) / (values * (12 * sigma + 33))) / growth
    top = ceil(max(2 * m_0 / step, sqrt(2) * root / c2 * growth))
    slower = free.scale if period < LEAST_PERIOD else 1.0  # The codes depend only on the gain times the period.
    settings: dict[str, float | str] = {
        "network.weight": weight,
        "algorithm.period": period * slower,
        "algorithm.gain": free.scale / slower,
        "algorithm.dual_start": "zero",
        "quantizer.range": "geometric",
        "quantizer.levels": top + 1,
        "quantizer.step": step,
        "quantizer.decay": eta * period / 2,
    }
    can_run = top < _MOST_LEVELS and period * slower >= LEAST_PERIOD
    return replace(result, M0=m_0, l0=step, L=top, settings=settings if can_run else None)


def least_bandwidths(log_gamma: float) -> tuple[float, float]:
    """Returns the bit/s that an error of γ^−t needs: the printed γ·log2(e), and the correct log2(γ)."""
    return exp(log_gamma) * log2(e) if log_gamma < 700 else inf, log_gamma * log2(e)


def theorem_2(first: Theorem1, rho_0: float) -> Theorem2:
    eta, sigma, rho, c1, c2 = first.eta, first.sigma_N, first.rho, first.c1, first.c2
    if rho is None or first.T is None:
        return Theorem2(holds=False, conditions=first.conditions)
    log_gamma, bits = eta / 2, log2(2 * first.N * first.n) - 2 * log2(c2)
    pace = (sqrt(24 + 8 * sqrt(5)) * sigma + 2 * eta) / (eta * log(rho_0))
    c_0 = log2(e) * (1 + sqrt(6 + sqrt(5)) * sigma / eta) + pace * bits
    c_1 = bits / 2 * 2 * c2 / (rho * rho_0 * eta)
    period = 1 / (pace / 2 * log_gamma + 2 * c1 / (rho * rho_0 * eta))
    left, (as_printed, lower_bound) = _sampling_side(period, sigma, eta, rho), least_bandwidths(log_gamma)
    return Theorem2(
        holds=True,
        conditions=first.conditions,
        ln_gamma=log_gamma,
        rho_0=rho_0,
        C0=c_0,
        C1=c_1,
        upper_bound=c_0 * log_gamma + c_1,
        bandwidth=first.L and log2(first.L) / first.T,
        lower_bound_as_printed=as_printed,
        lower_bound=lower_bound,
        proof_period=ProofPeriod("(e^(1.618·σ_N·T) − 1)(e^(ηT/2) − 1)·ρ < c1", left, c1, left < c1, period),
    )


def kappa_bound(study: Study, factor: float = 1.0) -> float | None:
    """Returns a lower bound on the paper's constant κ (exact for quadratic costs), with weights scaled by `factor`."""
    if study.header is None or study.spectrum is None or not study.plan.is_smooth:
        return None
    sigma_2 = factor * study.spectrum[0]
    bounds = [study.plan.agents / study.header.smoothness, 1 / sigma_2 if sigma_2 else 0.0]
    return max(*bounds, study.prediction.kappa(factor) if study.prediction else 0.0)


def theorems_of(study: Study, free: FreeConstants) -> tuple[Theorem1, Theorem2] | tuple[None, None]:
    """Evaluates the paper's theorems, if the scenario runs the paper's algorithm on smooth costs."""
    plan, prediction = study.plan, study.prediction
    if not (study.span and plan.agents > 1 and study.header and study.spectrum and (kappa := kappa_bound(study))):
        return None, None
    problem = Constants(
        N=plan.agents,
        n=plan.dimension,
        sigma_2=study.spectrum[0],
        sigma_N=study.spectrum[1],
        m_f=study.header.smoothness,
        kappa=kappa,
        M=float(np.abs(study.survey.starts).max()),
        M1=float(np.abs(prediction.optimum).max()) if prediction else None,
        M2=float(np.abs(prediction.gradients).max()) if prediction else None,
    )
    first = theorem_1(problem, study.weight, free)
    if not first.holds:
        first = replace(first, weight_needed=_weight_needed(study, problem, free))
    return first, theorem_2(first, free.rho_0)


def _weight_needed(study: Study, problem: Constants, free: FreeConstants) -> float | None:
    """Returns the `network.weight` that best meets Theorem 1's conditions, or None if no weight meets them.

    The conditions need 4κ²(m_f + 4σ_N) < scale. Small weights make κ large, and large weights make σ_N large.
    """

    def evaluated(factor: float) -> Theorem1:
        spectrum = {"sigma_2": factor * problem.sigma_2, "sigma_N": factor * problem.sigma_N}
        return theorem_1(replace(problem, **spectrum, kappa=kappa_bound(study, factor)), factor * study.weight, free)

    def excess(log_factor: float) -> float:
        theorem = evaluated(exp(log_factor))
        return theorem.kappa**2 * (theorem.m_f + 4 * theorem.sigma_N)

    # These limits on the factor follow from κ ≥ 1/σ_2 and from κ ≥ N/m_f.
    low = 16 * problem.sigma_N / (free.scale * problem.sigma_2**2)
    high = (free.scale * (problem.m_f / problem.N) ** 2 / 4 - problem.m_f) / (4 * problem.sigma_N)
    if low >= high:
        return None
    best = minimize_scalar(excess, bounds=(log(low), log(high)), options={"xatol": 0.01}).x
    rounded = float(f"{study.weight * exp(best):.3g}")
    return rounded if evaluated(rounded / study.weight).holds else None
