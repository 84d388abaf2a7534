"""An agent process's main loop: obey the coordinator, and run the rounds that it grants."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

import numpy as np
import zmq

from ..protocol.control import Control
from ..protocol.errors import InputError, QdpdError, RunError
from .clock import Clock
from .journal import Inlet
from .links import WAIT_MS, Links
from .member import Member
from .orders import Orders
from .rewind import Rewinder
from .scheduling import run_flat_out
from .sockets import Doorkeeper
from .uplink import Uplink

PULSE_SECONDS = 1.0


class _Overtaken(Exception):
    """A halt or a new epoch has ended the work in hand."""


class AgentProcess:
    def __init__(self, orders: Orders, number: int | None, leave: Callable[[int, str], NoReturn]) -> None:
        self._orders, self._leave = orders, leave
        self._context = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, self._context.get(zmq.SOCKET_LIMIT))
        Doorkeeper(self._context, orders.token)
        self._uplink = Uplink(self._context, orders.token, orders.host, leave)
        self._member = Member(orders.plugins, orders.private_rows.get(number or 0))
        self._hello, self._hellos = orders.hello(number), 0
        self._idle_ms = int(1000 * PULSE_SECONDS)
        """Until rounds run there are no replays to serve, and a thousand idle processes should stay asleep."""
        self._chore_seconds = WAIT_MS / 1000
        self._queue: deque[Control] = deque()
        self._links: Links | None = None
        self._rewinder: Rewinder | None = None
        self._epoch, self._next_chores, self._overtaken = 0, 0.0, False
        self._handlers: dict[str, Callable[[Control], Control | None]] = {
            **self._member.handlers,
            "bind": self._bind,
            "connect": self._connect,
            "go": self._go,
            "grant": self._run_window,
            "halt": lambda _: {"kind": "halted", "round": self._member.agent.round},
            "cut": self._cut,
        }

    def run(self) -> NoReturn:
        np.seterr(all="ignore")  # Whatever matters is caught, and named, where it lands.
        while True:
            self._listen(0 if self._queue else self._idle_ms)
            if not self._queue:
                self._tend(None)
                continue
            message, self._overtaken = self._queue.popleft(), False
            try:
                reply = self._handlers[message["kind"]](message)
            except _Overtaken:
                continue
            except (QdpdError, MemoryError, zmq.ZMQError) as error:
                self._queue.clear()
                text = str(error) or "it ran out of memory"
                reply = {"kind": "error", "text": text, "bad_input": isinstance(error, InputError)}
            if reply:
                self._uplink.send(reply, message["epoch"])

    def _listen(self, wait_ms: int) -> None:
        if self._hellos < max(1, self._uplink.connections):
            self._hellos = max(1, self._uplink.connections)
            self._uplink.send({**self._hello, "agent": self._member.number or self._hello["agent"]}, 0)
        while message := self._uplink.receive(wait_ms):
            wait_ms = 0
            if message["kind"] in ("exit", "refuse"):
                self._leave(message.get("code", 2), message["text"])
            if message["kind"] not in self._handlers or message["epoch"] < self._epoch:
                continue
            if message["epoch"] > self._epoch or message["kind"] == "halt":
                self._epoch, self._overtaken = message["epoch"], True
                self._queue.clear()
            self._queue.append(message)

    def _tend(self, waiting_for: int | None) -> None:
        now = time.monotonic()
        self._next_chores = now + self._chore_seconds
        if self._links:
            self._links.serve()
        if now - self._uplink.last_sent > PULSE_SECONDS:
            round_number = self._member.agent.round if self._links else 0
            self._uplink.send({"kind": "pulse", "round": round_number, "waiting": waiting_for}, self._epoch)

    def _chores(self, waiting_for: int | None = None) -> None:
        self._listen(0)
        if self._overtaken:
            raise _Overtaken
        self._tend(waiting_for)

    def _bind(self, message: Control) -> Control:
        if self._links:
            self._links.close()
        agent, orders = self._member.agent, self._orders
        self._links = Links(
            self._context, orders.token, self._epoch, agent.number, message["encrypted"], message["slack"]
        )
        # With many processes on a few cores a round takes long, and its waits are no sign of trouble.
        self._links.wait_ms = min(max(WAIT_MS, agent.plan.agents // 2), 500)
        self._rewinder = Rewinder(agent)
        ports = orders.ports or range(*message["ports"]) or None
        port = self._links.bind("0.0.0.0" if message["exposed"] else "127.0.0.1", ports)
        return {"kind": "bound", "port": port}

    def _connect(self, message: Control) -> Control:
        links, endpoints = self._links, message["endpoints"]
        assert links
        addresses = {neighbour: theirs for neighbour, (theirs, _) in endpoints.items()}
        links.connect(addresses, self._member.agent.schedule.most_bytes, message["timeout"])
        # Counted in waits, so that time in which this process was stopped is not held against a neighbour.
        waited = 0.0
        while links.unheard:
            began = time.monotonic()
            links.serve(links.wait_ms)
            self._chores()
            waited += min(time.monotonic() - began, PULSE_SECONDS)
            if links.unheard and waited > message["timeout"]:
                neighbour = min(links.unheard)
                host, port = endpoints[neighbour][1]
                raise RunError(
                    f"its neighbour, agent {neighbour}, did not reach it at {host}:{port} within "
                    f"{message['timeout']:.0f} s. Open that port (--ports fixes the range), or give the right "
                    "address with --advertise."
                )
        return {"kind": "linked"}

    def _go(self, message: Control) -> None:
        assert self._links
        self._idle_ms, self._chore_seconds = self._links.wait_ms, WAIT_MS / 1000
        origin = message["origin"] or time.monotonic() + message["delay"]
        self._clock = Clock(origin, self._member.agent.round, message["period"], message["elapsed"])
        self._links.counts.look()
        if message["period"] is None:
            agent, plugins = self._member.agent, self._orders.plugins
            # In a crowd each agent gets few rounds a second, and chores would outweigh them.
            self._chore_seconds = min(max(WAIT_MS / 1000, agent.plan.agents / 250), PULSE_SECONDS)
            # A user's code may be uneven, or use threads of its own.
            even = message["origin"] and not (plugins.files or plugins.objects)
            run_flat_out((agent.number - 0.5) / agent.plan.agents if even else None, agent.plan.agents)

    def _run_window(self, message: Control) -> Control:
        agent, links, clock, until = self._member.agent, self._links, self._clock, message["until"]
        assert links and self._rewinder
        self._rewinder.open_window(until)
        inlets = [(inlet, links.subscribers[inlet.sender].recv) for inlet in agent.inlets]
        publish, remember, monotonic = links.publish, links.recent.append, time.monotonic
        realtime, shift = clock.period is not None, clock.run_time(0.0)
        send, accept, advance, next_chores = agent.send, agent.accept, agent.advance, self._next_chores
        while agent.round < until:
            if realtime:
                self._sleep_until(clock.due(agent.round))
            now = monotonic()
            if now > next_chores and not agent.exchange:
                self._rewinder.mark(now + shift)
                self._chores()
                now, next_chores = monotonic(), self._next_chores
            frame = send(now + shift)
            publish(frame)
            remember(frame)
            for inlet, receive in inlets:
                try:
                    if accept(inlet, receive()):
                        continue
                except zmq.Again:
                    pass
                self._wait_for(inlet)
            advance()
            if realtime and not agent.exchange and clock.is_late(agent.round - 1, monotonic()):
                agent.journal.late.append(agent.round - 1)
        return self._report(message["checkpoint"])

    def _sleep_until(self, due: float) -> None:
        while (left := due - time.monotonic()) > 0:
            if left > WAIT_MS / 1000:
                self._chores()
            time.sleep(max(0.0, min(due - time.monotonic(), WAIT_MS / 2000)))

    def _wait_for(self, inlet: Inlet) -> None:
        """The slow way to a frame, taken when one is overdue or out of turn."""
        links, since = self._links, time.monotonic()
        assert links
        while True:
            self._chores(inlet.sender)
            inlet.refused += links.mend(inlet.sender, since)
            with suppress(zmq.Again):
                if self._member.agent.accept(inlet, links.subscribers[inlet.sender].recv()):
                    links.watch()
                    return

    def _cut(self, message: Control) -> Control | None:
        assert self._rewinder
        self._rewinder.rewind(message["round"], message["start"])
        return self._report(checkpoint=False, again=True) if message["round"] > message["start"] else None

    def _report(self, checkpoint: bool, again: bool = False) -> Control:
        assert self._links
        strangers, self._links.strangers = self._links.strangers, 0
        return self._member.report(checkpoint, self._links.kernel_counts(again), strangers)
