"""MATPOWER's DC model of a grid, which has no losses and takes every voltage as nominal.

A branch carries susceptance · (θ_from − θ_to − shift). Powers are in MW and angles in radians. Arrays follow the order
of the case's buses, branches and DC lines.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...protocol.arrays import Floats
from .case import Branch, Case, DcLine

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_LEAST_REACTANCE = 1e-9
"""Stands in for the reactance 0 of a switch."""


class DcNetwork:
    def __init__(self, case: Case) -> None:
        self.case = case
        self.position = {bus.number: index for index, bus in enumerate(case.buses)}
        self.incidence = self._incidence(case.branches)
        """Has a row for each branch, with 1 at the bus that it leaves and -1 at the bus that it enters."""

    def _incidence(self, lines: Sequence[Branch | DcLine]) -> "csr_array[np.float64]":
        from scipy.sparse import csr_array

        ends = [self.position[bus] for line in lines for bus in (line.from_bus, line.to_bus)]
        places = np.repeat(np.arange(len(lines)), 2), np.array(ends, np.int64)
        return csr_array((np.tile([1.0, -1.0], len(lines)), places), shape=(len(lines), len(self.position)))

    def flows(self, injections: Floats) -> Floats | None:
        """Returns each branch's flow, for the net power that enters at each bus.

        DC lines keep to their schedules, unless they must balance the islands. Each island's reference bus, or else its
        first, makes up any imbalance. Returns None if negative reactances cancel the others.
        """
        from scipy.sparse import csr_array, diags_array
        from scipy.sparse.csgraph import connected_components
        from scipy.sparse.linalg import splu

        case, incidence = self.case, self.incidence
        islands, island = connected_components(abs(incidence).T @ abs(incidence), directed=False)
        transfers = -self._incidence(case.dc_lines).T.toarray()
        injections = injections + transfers @ np.array([line.scheduled for line in case.dc_lines])
        for line in case.dc_lines:
            injections[self.position[line.to_bus]] -= line.fixed_loss + line.loss_rate * line.scheduled
        between_islands = np.zeros((islands, len(case.dc_lines)))
        np.add.at(between_islands, island, transfers)
        injections -= transfers @ np.linalg.lstsq(between_islands, np.bincount(island, injections))[0]

        susceptance = case.base_mva / np.array(
            [line.reactance * line.tap or _LEAST_REACTANCE for line in case.branches]
        )
        shifted = susceptance * np.radians([line.shift for line in case.branches])
        references_first = np.argsort([not bus.is_reference for bus in case.buses], kind="stable")
        free = np.delete(references_first, np.unique(island[references_first], return_index=True)[1])
        laplacian = csr_array(incidence.T @ diags_array(susceptance) @ incidence)
        try:
            angles = splu(laplacian[free][:, free].tocsc()).solve((injections + incidence.T @ shifted)[free])
        except RuntimeError:
            return None
        return np.asarray(susceptance * (incidence[:, free] @ angles) - shifted)
