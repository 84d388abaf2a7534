"""MATPOWER's DC model of a grid, which has no losses and takes every voltage as nominal.

A branch carries susceptance · (θ_from − θ_to − shift). Powers are in MW and angles in radians. Arrays follow the order
of the case's buses, branches and DC lines.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...protocol.arrays import Floats, Integers
from .case import Branch, Case, DcLine

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_LEAST_REACTANCE = 1e-9
"""Stands in for the reactance 0 of a switch."""


class DcNetwork:
    def __init__(self, case: Case) -> None:
        from scipy.sparse.csgraph import connected_components

        self.case = case
        self.position = {bus.number: index for index, bus in enumerate(case.buses)}
        """Maps a bus's number to its place in the arrays."""
        self.incidence = self._incidence(case.branches)
        """Has a row for each branch, with 1 at the bus that it leaves and -1 at the bus that it enters."""
        reactances = np.array([line.reactance * line.tap or _LEAST_REACTANCE for line in case.branches])
        self.susceptance: Floats = case.base_mva / reactances
        self.shift: Floats = np.radians([line.shift for line in case.branches])
        links = abs(self.incidence)
        self.island: Integers = connected_components(links.T @ links, directed=False)[1].astype(np.int64)
        """Numbers each bus by its island. No branch joins two islands, though a DC line may."""

    def _incidence(self, lines: Sequence[Branch | DcLine]) -> "csr_array[np.float64]":
        from scipy.sparse import csr_array

        ends = [self.position[bus] for line in lines for bus in (line.from_bus, line.to_bus)]
        places = np.repeat(np.arange(len(lines)), 2), np.array(ends, np.int64)
        return csr_array((np.tile([1.0, -1.0], len(lines)), places), shape=(len(lines), len(self.position)))

    @property
    def references(self) -> Integers:
        """The bus whose angle is 0 in each island: the case's reference bus, or else the island's first."""
        references_first = np.argsort([not bus.is_reference for bus in self.case.buses], kind="stable")
        return references_first[np.unique(self.island[references_first], return_index=True)[1]]

    def flows(self, angles: Floats) -> Floats:
        return np.asarray(self.susceptance * (self.incidence @ angles - self.shift))

    def angles(self, injections: Floats) -> Floats | None:
        """Solve the power flow for the net power that enters at each bus. The reference buses make up any imbalance.

        Return None if there is no single solution, which happens when negative reactances cancel the others.
        """
        from scipy.sparse import csr_array, diags_array
        from scipy.sparse.linalg import splu

        angles = np.zeros(len(injections))
        free = np.delete(np.arange(len(injections)), self.references)
        laplacian = csr_array(self.incidence.T @ diags_array(self.susceptance) @ self.incidence)
        try:
            factors = splu(laplacian[free][:, free].tocsc())
        except RuntimeError:
            return None
        angles[free] = factors.solve((injections + self.incidence.T @ (self.susceptance * self.shift))[free])
        return angles

    def with_dc_lines(self, injections: Floats) -> Floats:
        """Add what the DC lines move. They keep to their schedules, unless they must balance the islands."""
        lines = self.case.dc_lines
        transfers = -self._incidence(lines).T.toarray()
        injections = injections + transfers @ np.array([line.scheduled for line in lines])
        for line in lines:
            injections[self.position[line.to_bus]] -= line.fixed_loss + line.loss_rate * line.scheduled
        between_islands = np.zeros((len(self.references), len(lines)))
        np.add.at(between_islands, self.island, transfers)
        surplus = np.bincount(self.island, injections)
        return np.asarray(injections - transfers @ np.linalg.lstsq(between_islands, surplus, rcond=None)[0])
