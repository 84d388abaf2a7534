"""Places agents on the workers of an existing Dask cluster. Their codes still go directly over ZeroMQ."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...agent.runtime.pipes import Exited
from ...protocol.control.tokens import Token
from ...protocol.errors import InputError, RunError
from ..control.server import LOOPBACK, is_loopback, resolve
from .joining import JoinOptions, join

_CONNECT_SECONDS = 10


def connect(address: str) -> Any:
    """Returns a Dask client, once the cluster has at least one worker."""
    try:
        import distributed
    except ImportError:
        raise InputError('--dask needs Dask. In the project\'s folder run: pip install ".[cluster]"') from None
    try:  # A client that is given a malformed address prints a traceback as it is collected.
        distributed.comm.addressing.resolve_address(address)
    except (OSError, ValueError, NotImplementedError):
        raise InputError(f"--dask {address} is not a scheduler's address. Write it as tcp://HOST:8786.") from None
    try:
        client: Any = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError):
        raise InputError(
            f"No Dask scheduler answered at {address} within {_CONNECT_SECONDS} s. Check --dask."
        ) from None
    try:
        client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
    except TimeoutError:
        client.close()
        raise InputError(f"The Dask cluster at {address} has no worker. Start one with `dask worker`.") from None
    return client


class DaskCluster:
    def __init__(self, address: str) -> None:
        self._client = connect(address)
        from distributed.comm.addressing import get_address_host
        from distributed.utils import get_ip

        self._workers = sorted(self._client.nthreads())
        hosts = [resolve(get_address_host(worker), "--dask") for worker in self._workers]
        remote = [host for host in hosts if not is_loopback(host)]
        self.route: str = get_ip(remote[0]) if remote else LOOPBACK  # type: ignore[no-untyped-call]
        """The address at which the workers can reach this machine."""
        self._futures: list[Any] = []

    def prepare(self, token: Token, agents: int, plugins: list[Path], ports: range | None) -> None:
        """Gives each worker a block of consecutive agents. If a worker dies, Dask moves its task to another."""
        edges = [1 + agents * index // len(self._workers) for index in range(len(self._workers) + 1)]
        for worker, first, beyond in zip(self._workers, edges, edges[1:], strict=False):
            if beyond > first:
                options = JoinOptions(list(range(first, beyond)), plugins=plugins, ports=ports)
                placing = {"workers": [worker], "allow_other_workers": True, "pure": False}
                self._futures.append(self._client.submit(_task(token, options), **placing))

    def ensure(self, agents: Iterable[int]) -> None:
        """Does nothing, since each worker's task restarts its own agents."""

    def exits(self) -> list[Exited]:
        for future in self._futures:
            if future.done():
                try:
                    said = future.result()
                except Exception as error:
                    said = f"{error} Workers need this release of qdpd, and your files at the same paths."
                raise RunError(f"A Dask worker's agents ended early. {said}")
        return []

    def close(self) -> None:
        for future in self._futures:
            with suppress(Exception):
                future.result(timeout=3)
        self._client.close()


def _task(token: Token, options: JoinOptions) -> Callable[[], str]:
    """Wraps the token in a closure, because it is a secret and Dask prints the arguments of a task that fails."""
    text = token.text()

    def qdpd_agents() -> str:
        """Runs on a worker for the whole run, outside its pool of threads. Returns its notices."""
        from distributed import secede

        secede()  # type: ignore[no-untyped-call]
        said: list[str] = []
        join(text, options, said.append)
        return " ".join(said)

    return qdpd_agents
