"""Waits for a coordinator to accept a token, before any agent is started."""

import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import zmq

from ...agent.links.sockets import Context
from ...agent.runtime.control_client import dial
from ...protocol import control
from ...protocol.control import CheckToken, Refuse, Welcome
from ...protocol.errors import InputError, PeerError, QdpdError, RunError
from ...protocol.tokens import Token
from ...scenarios.text import read_text

TOKEN_SECONDS, TOKEN_FILE_SECONDS = 20.0, 120.0
"""A token is printed only once the coordinator listens. A token file may be yet to come, or an old one."""
_ATTEMPT_SECONDS, _PAUSE_SECONDS, _QUIET_SECONDS, _REFUSALS = 8.0, 0.1, 2.0, 3
_HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)


class _StaleToken(InputError):
    def __init__(self, token: Token) -> None:
        super().__init__(
            f"Whatever listens at {_where(token)} refused this token: it is of an earlier run. "
            "Use the token that the coordinator gave this time."
        )


def _where(token: Token) -> str:
    return " or ".join(f"{host}:{token.port}" for host in token.hosts)


def check_token(source: str | Path, timeout: float | None, notice: Callable[[str], None]) -> tuple[Token, str, Welcome]:
    """`source` is a token, or its file. Returns the token, the host that answered, and its welcome."""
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
                        answer = control.from_coordinator(dealer.recv())
                        if isinstance(answer, Welcome) or (isinstance(answer, Refuse) and not answer.stale_token):
                            return host, answer
                    raise _StaleToken(token)
                if monitor.reader in ready:
                    poller.unregister(monitor.reader)
                    refused.add(host)
                    until = min(until, time.monotonic() + (len(refused) < len(connections)))
        if refused:
            raise _StaleToken(token)
        return None
    finally:
        for dealer, monitor in connections.values():
            monitor.close()
            dealer.close(0)
