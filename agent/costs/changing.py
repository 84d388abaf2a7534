"""Keeps a cost as it stands in a given round: after the events so far, and at that time."""

from ...protocol.network import Stage, Timeline
from ...protocol.parameters import Keys
from .base import Cost


class ChangingCost:
    def __init__(self, cost: Cost, timeline: Timeline, period: float, agents: int) -> None:
        self._cost, self._timeline, self._period, self._agents = cost, timeline, period, agents
        self._round: int | None = None
        self._stage: Stage | None = None
        self._given: Keys = {}

    @property
    def chosen(self) -> float | None:
        return self._cost.chosen

    def at(self, round_number: int) -> Cost:
        if self._timeline and round_number != self._round:
            self._round, stage = round_number, self._timeline.at(round_number)
            if self._timeline.varies:
                self._cost.set_time(round_number * self._period)
            if stage is not self._stage:
                self._given = self._given if self._stage is None or stage.keys == self._stage.keys else {}
                self._stage = stage
                self._change(stage)
        return self._cost

    def give(self, keys: Keys, round_number: int) -> None:
        """Measured values. They hold until others are given, or an event changes the cost's keys."""
        self.at(round_number)
        self._given = keys
        self._change(self._timeline.at(round_number))

    def _change(self, stage: Stage) -> None:
        self._cost.change(stage.keys | self._given, self._agents - len(stage.absent))
