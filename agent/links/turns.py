"""Turn-taking on a bus: when an agent may send. It reads no clock and no port, and the time is an argument.

docs/links.md gives the rules, and what they achieve on several kinds of line.
"""

from collections import deque
from math import ceil
from statistics import median

_LATENCY_SECONDS = 0.02
"""A USB adapter holds bytes back for up to 16 ms."""
_MOST_LATENCY_SECONDS = 0.2
_FIRST_TURNAROUND_SECONDS, _MOST_TURNAROUND_SECONDS = 0.00275, 0.033
"""Bounds on the learned delay before sending. pyserial may keep a driver on for up to 30 ms after the last byte."""
_MISS_COST, _MOST_CREDIT = 3, 15
"""A turn that others hear earns 1 credit, and a missed one costs _MISS_COST. Without credit, the turnaround grows."""
_LEAST_SHORT_SLOT_SECONDS, _RETRANSMIT_SECONDS = 0.0075, 0.06


class Turns:
    """Decides when one agent may send on a line whose timing is known.

    Agents send in numerical order, each on its *cue*: the end of the previous agent's turn. An agent stays silent if
    it has nothing to send, or has missed its cue. The next in line then waits for one slot, the one after that for
    two, and so on, until someone sends and all count from there. So there is no token that could be lost, and an idle
    bus carries nothing. If two do send at once, both packets fail their checks and are retransmitted.
    """

    def __init__(self, agent: int, agents: int, guard: float, byte_seconds: float) -> None:
        self._agent, self._agents, self._guard = agent, agents, guard
        self.slot = 2 * (_LATENCY_SECONDS + guard + 2 * byte_seconds)
        """Twice the time in which all agents can tell that someone has begun to send."""
        self._speaker, self._has_ended = agents, True
        self.quiet_since = 0.0
        self._wanted: float | None = None
        self._ready = 0.0

    def _between(self, speaker: int, agent: int) -> int:
        """Returns how many agents come after `speaker` and before `agent` in the sending order."""
        return (agent - speaker - 1) % self._agents

    def heard(self, now: float, speaker: int, has_ended: bool) -> None:
        """Notes the end of a whole packet, or of this agent's own turn. `has_ended` says that no more will follow."""
        self.quiet_since, self._speaker, self._has_ended = now, speaker, has_ended

    def heard_part(self, now: float) -> None:
        """Notes bytes that are not a whole packet yet, and may never become one."""
        self.quiet_since, self._has_ended = max(self.quiet_since, now), False

    def next_turn(self, wanted: float | None, now: float) -> float | None:
        if wanted != self._wanted:  # Slots are counted from when these packets first became ready.
            self._wanted, self._ready = wanted, max(now, wanted or now)
        if wanted is None:
            return None
        slots = self._between(self._speaker, self._agent) + (0 if self._has_ended else 0.5)
        return max(self._ready, self.quiet_since + self._guard) + slots * self.slot

    def save(self) -> list[float | None]:
        """Returns the state on a simulated bus, where every turn is heard to its end."""
        return [self._speaker, self.quiet_since, self._ready, self._wanted]

    def restore(self, saved: list[float | None]) -> None:
        speaker, quiet_since, ready, self._wanted = saved
        self._speaker, self.quiet_since, self._ready = int(speaker or 0), quiet_since or 0.0, ready or 0.0


class AdaptiveTurns(Turns):
    """Measures a real line from the times at which packets arrive, and adapts. It sends nothing for that purpose.

    - Turnaround: if the others miss this agent's turn, it sent too soon after its cue, and waits longer.
    - Latency: if the median gap from one agent's turn to the next one's is long, the slot grows to cover it.
    - Pipelining: if packets arrive intact but out of turn, the line holds several at once, as a radio modem may.
      Agents then stop waiting for their cue, and send in short slots that repeat, counted from the last packet heard.

    Nodes with no coordinator also send hellos. Those follow timers, so the silence after one does not show a missed
    turn. Instead, a turn that ends with a hello counts as lasting until the slowest driver has let go of the line.
    """

    def __init__(self, agent: int, agents: int, guard: float, byte_seconds: float, turn_bytes: float) -> None:
        """`turn_bytes` is the length of the longest turn without retransmissions."""
        super().__init__(agent, agents, guard, byte_seconds)
        self._least_slot, self._byte_seconds = self.slot, byte_seconds
        self._short_slot = max(_LEAST_SHORT_SLOT_SECONDS, 2.5 * turn_bytes * byte_seconds) + guard
        """The slot length when pipelining. It has room for a frame and a retransmission."""
        self.turnaround = 0.0
        """How long this agent waits after its cue, besides the guard."""
        self.latency = self._backoff = 0.0
        """The measured latency, and the latency that is assumed after turns that nobody answered."""
        self._gaps = deque([0.0] * 5, maxlen=5)
        self.is_pipelined, self._disorder = False, 0.0
        """`_disorder` is a moving average of the share of packets that came out of turn."""
        self._credit, self._was_on_cue, self._was_repeat = _MISS_COST, False, False
        self._sent_at, self._packet_end, self._last_heard = 0.0, 0.0, (0.0, agents)
        self._pause = 0.0
        """How much longer the last turn counts as lasting, because it ended with a hello."""
        self.turns_heard = self.turns_missed = 0
        """How many of this agent's on-cue turns the others heard, and missed, since the link last reset the counts."""

    @property
    def _is_next(self) -> bool:
        return self._has_ended and not self._between(self._speaker, self._agent)

    def sent(self, now: float, size: int, is_repeat: bool, is_hello: bool) -> None:
        """Notes that this agent begins a turn of `size` bytes, whether it retransmits, and if it ends with a hello."""
        if self._speaker == self._agent and self._sent_at and not self.is_pipelined:
            # Nobody has sent since this agent's last turn. Perhaps the slots are so short that all packets collide.
            self._backoff = min(2 * self._backoff + _LATENCY_SECONDS, _MOST_LATENCY_SECONDS)
            if self._was_on_cue and self._was_repeat:  # With two agents, this is the only sign of a miss.
                self._adapt_turnaround(was_missed=True)
        is_prompt = now < self.quiet_since + self._guard + self.turnaround + _LATENCY_SECONDS
        self._was_on_cue = self._is_next and is_prompt and not is_hello
        self._sent_at, self._was_repeat = now, is_repeat
        self._weigh(is_out_of_turn=False)  # So pipelining ends unless packets keep getting through.
        self._ended(now + size * self._byte_seconds, self._agent, True, is_hello)

    def received(self, now: float, speaker: int, has_ended: bool, size: int, is_hello: bool) -> None:
        """Notes another agent's packet of `size` bytes, which has just arrived whole."""
        if speaker != self._speaker:
            self._measure(now - size * self._byte_seconds - self._packet_end, self._between(self._speaker, speaker))
        self._last_heard = now, speaker
        self._ended(now, speaker, has_ended, is_hello)

    def _ended(self, now: float, speaker: int, has_ended: bool, is_hello: bool) -> None:
        self._pause = _MOST_TURNAROUND_SECONDS if has_ended and is_hello else 0.0
        now += self._pause
        self.heard(now, speaker, has_ended)
        latency = min(max(self.latency, self._backoff), _MOST_LATENCY_SECONDS)
        # A shorter gap may be another agent's turnaround, and all agents should agree on the slot.
        self.slot = self._least_slot + (
            2 * latency if latency > _MOST_TURNAROUND_SECONDS + _FIRST_TURNAROUND_SECONDS else 0.0
        )
        self._packet_end = now

    def _measure(self, gap: float, skipped: int) -> None:
        """Updates the estimates from the silent `gap` between two turns, in which `skipped` agents were not heard."""
        self._backoff *= 0.85
        # If just one agent was skipped, its packet may simply have been lost here.
        if self._has_ended and gap + self._pause < _LATENCY_SECONDS and skipped != 1:
            self._weigh(is_out_of_turn=skipped > 0 and self._short_slot < self._least_slot)
        if self.is_pipelined:
            return
        if self._speaker == self._agent:
            if self._was_on_cue and self.slot == self._least_slot:
                self._judge_own_turn(gap - skipped * self.slot)
        elif not skipped and self._wanted is not None and self._ready <= self._packet_end:
            # While this agent had nothing to send, the gap may have been a wait for the next round.
            self._gaps.append(gap - self._guard)
            self.latency = median(self._gaps)

    def _weigh(self, is_out_of_turn: bool) -> None:
        self._disorder += (is_out_of_turn - self._disorder) / 8
        self.is_pipelined = self._disorder > (0.1 if self.is_pipelined else 0.2)

    def _judge_own_turn(self, delay: float) -> None:
        """Decides from the next speaker's `delay` if it missed our turn. If so, it began a slot after our cue."""
        since_cue = delay + self.turnaround + min(self._packet_end - self._sent_at, self.slot / 8)
        # A round trip on a slow line can take as long as a miss, but causes no retransmission.
        is_round_trip = self.latency > _LATENCY_SECONDS / 2 and not self._was_repeat
        self._adapt_turnaround(was_missed=0.85 < since_cue / self.slot < 2.5 and not is_round_trip)

    def _adapt_turnaround(self, was_missed: bool) -> None:
        if not was_missed:
            self.turns_heard += 1
            self._credit = min(self._credit + 1, _MOST_CREDIT)
            self.turnaround -= self.turnaround / 16384
            return
        self.turns_missed += 1
        if self._credit >= _MISS_COST:
            self._credit -= _MISS_COST
        else:
            self.turnaround = min(max(2 * self.turnaround, _FIRST_TURNAROUND_SECONDS), _MOST_TURNAROUND_SECONDS)

    def next_turn(self, wanted: float | None, now: float) -> float | None:
        turn = super().next_turn(wanted, now)
        if turn is None or wanted is None:
            return None
        if self.is_pipelined:
            return self._next_short_slot(wanted)
        if self._is_next:
            return max(turn, self.quiet_since + self._guard + self.turnaround)
        # Agents whose packets collided must not all try again in the same rhythm.
        return turn + (self._backoff * (self._agent - 1) if self._speaker == self._agent else 0.0)

    def _next_short_slot(self, wanted: float) -> float:
        ready = max(self._ready, self._packet_end)
        if wanted > self._sent_at:  # Only an overdue frame goes at once. Requests would flood the line.
            ready = max(ready, self._sent_at + _RETRANSMIT_SECONDS)
        heard_at, speaker = self._last_heard
        first = heard_at + (self._between(speaker, self._agent) + 0.5) * self._short_slot
        cycle = self._agents * self._short_slot
        return first + max(0, ceil((ready - first) / cycle)) * cycle
