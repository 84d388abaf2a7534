"""The C node through ctypes, and twins: a C and a Python node that get the same input and must do exactly the same."""

import ctypes
import math
import shutil
import subprocess
import tempfile
from ctypes import POINTER, byref, c_bool, c_char_p, c_double, c_int64, c_size_t, c_uint, c_uint32, c_uint64
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support import ROOT

import qdpd
from qdpd.agent.costs import pieces
from qdpd.agent.firmware.export import export_c
from qdpd.agent.links import serial
from qdpd.agent.runtime.field import open_bus
from qdpd.protocol.delivery import retransmission

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
STATUSES = ["starting", "moving", "settled", "degraded", "infeasible", "failed"]
CHANGES = ["demand", "load", "c2", "c1", "pmin", "pmax", "offline"]
Gradient = ctypes.CFUNCTYPE(None, ctypes.c_void_p, POINTER(c_double), POINTER(c_double))
_libraries = {}


def require(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        pytest.skip(f"needs {missing[0]}")


def run(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def bus_plan(scenario=None, link=(), **tables):
    return qdpd.plan(*filter(None, [scenario]), link={"medium": "serial", **dict(link)}, **tables)


def library(plan):
    """Exports the plan, and builds it with tests/firmware/probe.c. Equal plans share one build."""
    require("cc")
    folder = Path(tempfile.mkdtemp(dir=".")).absolute()
    export_c(plan, folder)
    if (header := (folder / "qdpd_plan.h").read_text()) not in _libraries:
        run(
            "cc",
            *STRICT,
            "-shared",
            "-fPIC",
            "-I",
            folder,
            ROOT / "tests/firmware/probe.c",
            "-o",
            folder / "c.so",
            "-lm",
        )
        built = _libraries[header] = ctypes.CDLL(folder / "c.so")
        built.set_type = c_uint32 if plan.agents <= 32 else c_uint64
        for result, names in {
            c_bool: "qdpd_init qdpd_init_generator qdpd_init_gradient qdpd_update",
            c_double: "qdpd_next_time qdpd_output probe_next_time probe_expm1 probe_log1p",
            c_size_t: "qdpd_send probe_send",
            c_uint32: "probe_encode",
            c_char_p: "qdpd_problem",
            c_int64: "qdpd_round",
            POINTER(c_double): "qdpd_x",
        }.items():
            for name in names.split():
                getattr(built, name).restype = result
        built.qdpd_silent.restype = built.set_type
        built.probe_expm1.argtypes = built.probe_log1p.argtypes = [c_double]
    plan.library = _libraries[header]
    return plan.library


class CNode:
    """Has the interface of `qdpd.Node`, in whole packets. `hear`, `speak` and `turn_time` are the calls for a line."""

    def __init__(self, plan, agent, cost=None):
        self.plan, self.agent, self.c = plan, agent, getattr(plan, "library", None) or library(plan)
        self.node = (c_double * (c_size_t.in_dll(self.c, "node_bytes").value // 8))()
        self._turn = ctypes.create_string_buffer(c_size_t.in_dll(self.c, "turn_bytes").value)
        if isinstance(cost, dict):
            numbers = (c_double * 5)(*(cost.get(key, 0) for key in ("c2", "c1", "pmin", "pmax", "load")))
            assert self.c.qdpd_init_generator(self.node, agent, numbers)
        elif cost:

            def gradient(_, x, out):
                for i, value in enumerate(cost.gradient(np.array(x[: plan.dimension]))):
                    out[i] = value

            self._gradient = Gradient(gradient)
            assert self.c.qdpd_init_gradient(self.node, agent, self._gradient, None)
        else:
            assert self.c.qdpd_init(self.node, agent)

    def turn(self, now):
        return self._turn[: self.c.probe_send(self.node, self._turn, c_double(now))]

    def send(self, now):
        turn, packets = self.turn(now), []
        while turn:
            length = self.plan.wire.length(turn)
            packets.append((self.plan._graph[self.agent], turn[:length]))
            turn = turn[length:]
        return packets

    def receive(self, data, now):
        self.c.probe_receive(self.node, data, c_size_t(len(data)), c_double(now))

    def speak(self, now):
        return self._turn[: self.c.qdpd_send(self.node, self._turn, c_double(now))]

    def hear(self, data, now):
        self.c.qdpd_receive(self.node, data, c_size_t(len(data)), c_double(now))

    def turn_time(self, now):
        return self.c.qdpd_next_time(self.node, c_double(now))

    def update(self, **values):
        class Change(ctypes.Structure):
            _fields_ = [("given", c_uint), *((key, c_double) for key in CHANGES[:-1]), ("offline", self.c.set_type)]

        given = sum(1 << CHANGES.index(key) for key in values)
        offline = sum(1 << agent - 1 for agent in values.pop("offline", ()))
        return self.c.qdpd_update(self.node, byref(Change(given, offline=offline, **values)))

    next_time = property(lambda self: self.c.probe_next_time(self.node))
    status = property(lambda self: STATUSES[self.c.qdpd_status(self.node)])
    problem = property(lambda self: (self.c.qdpd_problem(self.node) or b"").decode() or None)
    round = property(lambda self: self.c.qdpd_round(self.node))
    x = property(lambda self: np.array(self.c.qdpd_x(self.node)[: self.plan.dimension]))

    @property
    def output(self):
        return None if math.isnan(output := self.c.qdpd_output(self.node)) else output

    @property
    def silent(self):
        agents = self.c.qdpd_silent(self.node)
        return [agent for agent in range(1, self.plan.agents + 1) if agents >> agent - 1 & 1]


class Jitter:
    """The C node's random numbers."""

    def __init__(self, seed):
        self.state = seed

    def uniform(self, low, high):
        self.state = (1664525 * self.state + 1013904223) % 2**32
        return low + (high - low) / (2**32 - 1) * self.state


def make_alike(monkeypatch, plan):
    """Gives Python's nodes what the protocol leaves open: the C node's jitter, and its last bits of e^z and log."""
    c = library(plan)
    monkeypatch.setattr(retransmission, "random", SimpleNamespace(Random=Jitter))
    monkeypatch.setattr(pieces, "expm1", c.probe_expm1)
    monkeypatch.setattr(pieces, "log1p", c.probe_log1p)
    return plan


def shown(node):
    """Only Python's sentences name the silent agents, which come first, and the round of a failure."""
    problem = node.problem and node.status != "failed" and node.problem[-40:]
    return node.status, node.round, node.x.tolist(), node.output, node.silent, problem


class Twin(qdpd.Node):
    """Compares whole packets."""

    def __init__(self, plan, agent, cost=None):
        super().__init__(plan, agent, cost)
        self.c = CNode(plan, agent, cost)

    def send(self, now):
        packets = super().send(now)
        turn = [self._plan.wire.continued(data) for _, data in packets[:-1]] + [data for _, data in packets[-1:]]
        assert self.c.turn(now) == b"".join(turn)
        assert (self.c.next_time, shown(self.c)) == (self.next_time, shown(self))
        return packets

    def receive(self, data, now):
        super().receive(data, now)
        self.c.receive(data, now)

    def update(self, **values):
        super().update(**values)
        assert self.c.update(**values)
        assert shown(self.c) == shown(self)


class LineTwin:
    """Compares the bytes that go on the line, and their times. The Python node has the link of `qdpd node`."""

    def __init__(self, plan, agent, monkeypatch):
        self.node, self.c, self.unread, self.written = qdpd.Node(plan, agent), CNode(plan, agent), b"", b""
        monkeypatch.setattr(serial, "Port", lambda *_: self)
        self.link = open_bus(plan, agent, "")

    def read(self, deadline):
        data, self.unread = self.unread, b""
        return data

    def write(self, data):
        self.written = data

    def serve(self, now):
        """Returns the bytes that it sends now, and when it next has something to do."""
        self.c.hear(self.unread, now)
        for data, arrived, _ in self.link.poll(now, ()):
            self.node.receive(data, arrived)
        self.written = b""
        if self.link.next_turn(self.node.next_time, now) <= now:
            self.link.send(self.node.send(now))
        assert self.c.speak(now) == self.written
        turn, due = self.link.next_turn(self.node.next_time, now), self.c.turn_time(now)
        assert due <= turn + 1e-9 and (due == pytest.approx(turn, abs=1e-9) or self.link._framing.pending)
        assert not self.written or shown(self.c) == shown(self.node)
        return self.written, due + 1e-9
