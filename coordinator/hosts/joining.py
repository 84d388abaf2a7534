"""`qdpd agent`: waits for the coordinator, reads this machine's files, starts its agents, and restarts dead ones."""

import os
import re
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TextIO

import zmq

from ...agent.build import cost_kind
from ...agent.links import MEDIA
from ...agent.links.sockets import Context
from ...agent.plugins.loading import Plugins, missing_plugin
from ...agent.problem import LocalProblem
from ...agent.runtime.pipes import Launch
from ...agent.runtime.process import dial
from ...protocol.control import messages as control
from ...protocol.control.messages import CheckToken, Refuse, Welcome
from ...protocol.control.rows import Rows
from ...protocol.control.tokens import Token
from ...protocol.errors import BAD_INPUT, InputError, PeerError, QdpdError, RunError
from ...scenarios.files import read_text
from ...scenarios.private_rows import disclosure, fingerprint, machine_key, read_private_rows
from ...store.upgrade import plain_row_hashes
from ..control.admission import no_such_agent, spans
from ..control.server import advertised
from .launchers import LocalLauncher, allow_files, check_processes

TOKEN_SECONDS, TOKEN_FILE_SECONDS = 20.0, 120.0
"""The default timeouts. A printed token is valid at once, but a token file may be missing or stale at first."""
_ATTEMPT_SECONDS, _PAUSE_SECONDS, _QUIET_SECONDS, _REFUSALS = 8.0, 0.1, 2.0, 3
_HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "SLURM_PROCID")
_SLURM_SPECIAL_STEPS = 0xFFFFFFF0
"""Slurm's step numbers from this value upwards denote the batch script and the interactive shell."""
_STRAGGLER_SECONDS = 2.0
_RESTART_PAUSE_SECONDS = 0.1
_TERMINAL_SECONDS, _PIPE_SECONDS = 0.5, 5.0
"""How often progress is shown on a terminal, and in a pipe."""


class _StaleToken(InputError):
    def __init__(self, token: Token) -> None:
        super().__init__(
            f"Whatever listens at {_where(token)} refused this token: it is of an earlier run. "
            "Use the token that the coordinator gave this time."
        )


def _where(token: Token) -> str:
    return " or ".join(f"{host}:{token.port}" for host in token.hosts)


def check_token(source: str | Path, timeout: float | None, notice: Callable[[str], None]) -> tuple[Token, str, Welcome]:
    """Waits for a coordinator to accept a token, before any agent is started.

    `source` is the token, or its file. Returns the token, the host that answered, and its welcome.
    """
    from_file = isinstance(source, Path)
    timeout = timeout or (TOKEN_FILE_SECONDS if from_file else TOKEN_SECONDS)
    began, refusals, told = time.monotonic(), Counter[Token](), False

    def current() -> Token:
        return Token.parse(read_text(source) if isinstance(source, Path) else source)

    def say_once(why: str) -> None:
        nonlocal told
        if not told and time.monotonic() > began + _QUIET_SECONDS:
            told = True
            notice(f"Waiting for {why}, for up to {timeout:g} s (--timeout).")

    def worth_waiting(token: Token) -> bool:
        if not refusals[token]:
            say_once(f"the coordinator at {_where(token)}")
        return current() == token

    context = zmq.Context()
    try:
        while True:
            try:
                token = current()
                slack = 2 * token.timing.slack
                until = min(time.monotonic() + _ATTEMPT_SECONDS, began + timeout) + slack
                answer = _attempt(context, token, until, worth_waiting)
            except _StaleToken as error:
                problem: QdpdError = error
                refusals[token] += 1
                if refusals[token] >= _REFUSALS and not from_file:
                    raise
                say_once(f"a new token in {source}, since that one is of an earlier run" if from_file else "an answer")
            except InputError as error:
                if not from_file:
                    raise
                problem = InputError(f"No token after {timeout:g} s. {error}")
                say_once(f"a token in {source}")
            else:
                if answer:
                    host, reply = answer
                    if isinstance(reply, Refuse):
                        raise InputError(reply.text)
                    return token, host, reply
                problem = _StaleToken(token) if refusals[token] else _silence(token, timeout + slack)
            if time.monotonic() > began + timeout:
                raise problem
            time.sleep(_PAUSE_SECONDS)
    finally:
        context.destroy(0)


def _silence(token: Token, timeout: float) -> RunError:
    return RunError(
        f"No coordinator answered at {_where(token)} within {timeout:g} s. Either the token is of an earlier run, "
        "or that address cannot be reached: open the port, or start the coordinator with --advertise."
    )


def _attempt(
    context: Context, token: Token, until: float, wanted: Callable[[Token], bool]
) -> tuple[str, Welcome | Refuse] | None:
    """Tries all of the coordinator's addresses at once."""
    connections = {host: dial(context, token, host, _HANDSHAKE_FAILED) for host in token.hosts}
    poller, refused = zmq.Poller(), set()
    try:
        for dealer, monitor in connections.values():
            dealer.send(control.encode(CheckToken(token.derive("proof"))))
            poller.register(dealer, zmq.POLLIN)
            poller.register(monitor.reader, zmq.POLLIN)
        while time.monotonic() < until and wanted(token):
            ready = dict(poller.poll(100))
            for host, (dealer, monitor) in connections.items():
                if dealer in ready:
                    with suppress(PeerError):
                        answer = control.decode(dealer.recv(), control.FromCoordinator)
                        if isinstance(answer, Welcome) or (isinstance(answer, Refuse) and not answer.stale_token):
                            return host, answer
                    raise _StaleToken(token)
                if monitor.reader in ready:
                    poller.unregister(monitor.reader)
                    refused.add(host)
                    grace = 1.0 if len(refused) < len(connections) else 0.0  # Another address may still answer.
                    until = min(until, time.monotonic() + grace)
        if refused:
            raise _StaleToken(token)
        return None
    finally:
        for dealer, monitor in connections.values():
            monitor.close()
            dealer.close(0)


@dataclass(frozen=True)
class JoinOptions:
    numbers: Sequence[int | None]
    """The number of each agent to start. For None, the coordinator assigns a free number."""
    data: str | None = None
    key_file: Path | None = None
    """The file with the secret key for fingerprinting the rows in `data`. It is required if `data` is given."""
    allows_disclosure: bool = False
    plugins: Sequence[Path] = ()
    ports: range | None = None
    advertise: str | None = None
    timeout: float | None = None
    device: str | None = None
    progress_to: TextIO | None = None


def agent_numbers(first: int | None, count: int, environment: Mapping[str, str] = os.environ) -> list[int | None]:
    """Returns the numbers of this command's agents: from --id, or else from the rank that mpirun or srun gave it."""
    ranks = {name: environment[name] for name in _RANK_VARIABLES if environment.get(name, "").isdecimal()}
    # Every command in a batch script or salloc shell also sees rank 0. Only srun's tasks have a real step number.
    step = environment.get("SLURM_STEP_ID") or environment.get("SLURM_STEPID", "")
    if ranks.get("SLURM_PROCID") == "0" and not (step.isdecimal() and int(step) < _SLURM_SPECIAL_STEPS):
        del ranks["SLURM_PROCID"]
    rank = next(iter(ranks.values()), None)
    if first is None and rank is not None:
        first = int(rank) * count + 1
    return [None] * count if first is None else list(range(first, first + count))


def _data_files(options: JoinOptions) -> dict[int, Path]:
    if options.data is None:
        return {}
    if None in options.numbers:
        raise InputError("--data needs --id, so that the rows always belong to the same agent.")
    if len(options.numbers) > 1 and "{id}" not in options.data:
        raise InputError("With --count, each agent needs its own file. Write --data rows-{id}.csv.")
    files = {number: Path(options.data.replace("{id}", str(number))) for number in options.numbers if number}
    if absent := [path for path in files.values() if not path.is_file()]:
        raise InputError(f"--data {absent[0]} is not a file. Check its path.")
    return files


def _devices(options: JoinOptions) -> dict[int | None, str]:
    if options.device is None:
        return {}
    has_pattern = "{id}" in options.device
    if (has_pattern and None in options.numbers) or (len(options.numbers) > 1 and not has_pattern):
        raise InputError(
            "Each agent needs a port of its own. For several, write --id I --count K --device /dev/bus{id}."
        )
    return {number: options.device.replace("{id}", str(number)) for number in options.numbers}


def _check_devices(devices: Mapping[int | None, str], welcome: Welcome) -> None:
    if (medium := MEDIA.get(welcome.medium)) is None:
        raise InputError(f"This qdpd has no link.medium = {welcome.medium!r}. Install the coordinator's version.")
    if devices and not medium.needs_device:
        raise InputError(
            f'This run is {medium.place}. Leave out --device, or set link.medium = "serial" at the coordinator.'
        )
    if medium.needs_device and not devices:
        raise InputError("On this run's medium, each agent needs a device of its own: add --device PORT.")
    for device in devices.values():
        medium.check_address(device, welcome.rate)


def _own_rows(path: Path, agent: int, welcome: Welcome, options: JoinOptions, notice: Callable[[str], None]) -> Rows:
    """Reads an agent's private rows. They are checked here, since an error message may quote them."""
    rows = read_private_rows(path, welcome.problem, notice)
    if cost_kind(welcome.problem.cost).columns:
        try:
            LocalProblem(1, welcome.agents, welcome.problem, rows).built_in_cost(None, [])
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    elif not options.allows_disclosure and (reason := disclosure(rows, welcome.problem, agent)):
        raise InputError(
            f"What this agent sends would give away rows of {path}: {reason}. Nothing of them was sent. "
            "Bring more rows, or add --allow-disclosure if the coordinator and the other agents may learn them."
        )
    return rows


def _fingerprints(rows: Rows, welcome: Welcome, key_file: Path | None) -> list[str]:
    assert key_file
    return plain_row_hashes(rows) if welcome.wants_plain_hashes else [fingerprint(rows, machine_key(key_file))]


def join(source: str | Path, options: JoinOptions, notice: Callable[[str], None]) -> int:
    """Starts this machine's agents and supervises them. Returns the exit code once all have been dismissed."""
    count, files, plugins = len(options.numbers), _data_files(options), Plugins.from_files(options.plugins)
    devices = _devices(options)
    if options.advertise:
        advertised(options.advertise, remote_peers=False)
    check_processes(count, 2 * count, options.ports)
    token, host, welcome = check_token(source, options.timeout, notice)
    size, last = welcome.agents, options.numbers[-1]
    if count > size:
        raise InputError(f"Too many agents: --count is {count}, and this run has {size} in all. Lower --count.")
    if last and last > size:
        raise InputError(no_such_agent(last, size))
    for sha256, name in welcome.plugins.items():
        if sha256 not in plugins.files:
            raise missing_plugin(name.rpartition(":")[0], sha256, bool(plugins.files))
    _check_devices(devices, welcome)
    allow_files(count, welcome.degree, connected=0, started=count)
    advertise = options.advertise and advertised(options.advertise, token.server_key is not None)
    rows = {number: _own_rows(path, number, welcome, options, notice) for number, path in files.items()}
    launch = Launch(
        token,
        host,
        plugins,
        ports=options.ports,
        advertise=advertise,
        private_rows=rows,
        fingerprints={number: _fingerprints(own, welcome, options.key_file) for number, own in rows.items()},
        devices=devices,
        shows_progress=options.progress_to is not None,
        keeps_variables=True,
    )
    launcher = LocalLauncher(launch)
    progress = AgentProgress(options.progress_to)
    try:
        launcher.start(options.numbers)
        return _supervise(launcher, progress, notice)
    finally:
        progress.end_line()
        launcher.close()


def _supervise(launcher: LocalLauncher, progress: "AgentProgress", notice: Callable[[str], None]) -> int:
    """Restarts agents that die, until all have exited deliberately. Returns the highest exit code."""
    code, reported, deadline = 0, {""}, float("inf")
    while launcher.running and time.monotonic() < deadline:
        exits = launcher.exits(wait=0.2)
        progress.show({} if exits or deadline < float("inf") else launcher.rounds)
        for ended in exits:
            progress.end_line()
            if ended.text is None:
                if deadline == float("inf"):
                    notice(f"The agent in process {ended.pid} {ended.describe()}. Starting it again.")
                    time.sleep(_RESTART_PAUSE_SECONDS)
                    launcher.start([ended.agent])
                continue
            code = max(code, ended.code)
            # Messages that differ only in their numbers have the same cause, and are shown once.
            if (cause := re.sub(r"\d+", "", ended.text)) not in reported:
                reported.add(cause)
                notice(ended.text)
            if ended.code != BAD_INPUT:  # The run is over, so stop waiting for any agent that hangs.
                deadline = min(deadline, time.monotonic() + _STRAGGLER_SECONDS)
    return code


class AgentProgress:
    """Shows the agents' current round: on a terminal as one updating line, and in a pipe as occasional lines."""

    def __init__(self, stream: TextIO | None) -> None:
        self._print, self._is_terminal = partial(print, file=stream, flush=True), bool(stream and stream.isatty())
        self._last: tuple[float, int] | None = None

    def show(self, rounds: Mapping[int, int]) -> None:
        now, pause = time.monotonic(), _TERMINAL_SECONDS if self._is_terminal else _PIPE_SECONDS
        if not rounds or (self._last and now < self._last[0] + pause):
            return
        reached, rate = min(rounds.values()), ""
        if self._last and reached >= self._last[1]:
            gained = (reached - self._last[1]) / (now - self._last[0])
            rate = f", {gained:,.{0 if gained >= 10 else 1}f} a second" if gained else ", waiting"
        self._last = now, reached
        line = f"{'Agents' if len(rounds) > 1 else 'Agent'} {spans(sorted(rounds))}: round {reached:,}{rate}"
        self._print(f"\r\x1b[K{line}" if self._is_terminal else f"{line}\n", end="")

    def end_line(self) -> None:
        if self._is_terminal and self._last:
            self._print()
            self._last = None
