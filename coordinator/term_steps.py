"""With a term, what stands in for the agents' mean and for the sum of their gradients.

One proximal gradient step from the mean gives the answer, whose zeros are exact. Its length is the residual.
"""

import numpy as np

from ..agent.costs.terms import Term
from ..agent.plugins.loading import Plugins
from ..agent.shared_term import make_term
from ..protocol.arrays import Floats
from ..store.answer import of_present
from ..store.bodies import Header, TermSteps


class SharedTerm:
    def __init__(self, header: Header, plugins: Plugins) -> None:
        self._plan, self._step = header.plan, 1 / header.smoothness
        spec = header.term
        self._whole = make_term(spec, header.features, header.plan.dimension, plugins) if spec else None

    def at(self, round_number: int) -> Term | None:
        """An agent that has left takes its share along."""
        absent = len(self._plan.timeline.at(round_number).absent)
        return self._whole.times(1 - absent / self._plan.agents) if self._whole and absent else self._whole

    def steps(self, rounds: list[int], x: Floats, gradient_sums: Floats) -> TermSteps | None:
        if self._whole is None:
            return None
        answers, mappings = np.empty((2, *gradient_sums.shape))
        for index, (round_number, gradient) in enumerate(zip(rounds, gradient_sums, strict=True)):
            term = self.at(round_number) or self._whole
            mean = of_present(x[index], self._plan, round_number).mean(axis=0)
            answers[index] = term.proximal(mean - self._step * gradient, self._step)
            mappings[index] = term.mapping(mean, gradient, self._step)
        return TermSteps(answers, mappings)
