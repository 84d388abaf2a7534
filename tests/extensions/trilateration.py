"""A kind of problem: each agent is a beacon that knows its own place and its distance to a target.

|p − a|² = r² is linear in the target's place p and in |p|², so the agents can run least squares.
"""

import csv
from dataclasses import dataclass, replace

import numpy as np
from msgspec import Struct

from ...protocol.control.rows import Rows
from ...protocol.display import Column, Table
from ...protocol.serialization import Parameters, Positive
from .fit import Fit


class Params(Parameters, frozen=True):
    wave_speed: Positive = 1.0


class Position(Struct):
    east: float
    north: float


@dataclass(frozen=True, kw_only=True)
class Trilateration(Fit):
    parameters, built_on = Params, "least-squares"
    section_key, section_type = "position", Position

    text: str = ""

    def read(self, reading):
        text = (reading.folder_of("data") / self.keys.data).read_text()
        shares = []
        for beacon in csv.DictReader(text.splitlines()):
            place = np.array([float(beacon["east"]), float(beacon["north"])])
            distance = self.params.wave_speed * float(beacon["seconds"])
            shares.append(Rows(2 * place[None], ("east", "north"), np.array([place @ place - distance**2])))
        graph = reading.graph_for(len(shares))
        return replace(self, names=graph.names, shares=shares, text=text), graph

    def store(self, folder):
        (folder / "beacons.csv").write_text(self.text)
        return {"data": "beacons.csv"}

    def answer(self, final):
        return Position(*super().answer(final).weights)

    @classmethod
    def tables(cls, solution, section):
        return [Table("The target", [Column("east", 6), Column("north", 6)], [(section.east, section.north)])]
