"""Agents under Open MPI's launcher, and on the workers of a real Dask cluster."""

import json
import os
import signal
from pathlib import Path

import psutil
import pytest
from dask_support import dask_cluster
from lan_support import Meeting, epochs, local_run, need
from support import QDPD, is_running, qdpd_json, settings, wait_until

from qdpd.coordinator.hosts.dask_cluster import connect
from qdpd.protocol.errors import InputError


@pytest.mark.slow
def test_mpirun_numbers_the_agents(commands):
    need("mpirun")
    meeting = Meeting(commands, "coordinator", "dispatch", "--realtime", *settings(algorithm__period=0.004))
    launcher = ("mpirun", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none", "-n", 3)
    tasks = commands.other(*launcher, *QDPD, "agent", "--token-file", meeting.token_file, "--count", 2)
    pids = [agent.pid for agent in wait_until(epochs)[0].agents]
    assert [psutil.Process(pid).environ()["OMPI_COMM_WORLD_RANK"] for pid in pids] == list("001122")
    assert meeting.result(tasks)["digest"] == local_run("dispatch")["digest"]


@pytest.mark.slow
@pytest.mark.parametrize("address", ["no such://", "tcp://127.0.0.1", "127.0.0.1:port", "smtp://127.0.0.1:1"])
def test_a_malformed_dask_address_is_refused_before_any_connection(address):
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="is not a scheduler's address"):
        connect(address)


@pytest.mark.slow
def test_dask_workers_host_the_agents_and_one_may_die(commands):
    paced = ("dispatch", *settings(stop__tolerance=0, stop__rounds=400, algorithm__period=0.01))
    with dask_cluster() as address:
        run = commands.qdpd("run", *paced, "--dask", address, "--realtime", "--out", "run", "--json")
        wait_until(Path("run/checkpoint.bin").exists)
        pids = [agent.pid for agent in epochs()[0].agents]
        workers = [psutil.Process(pid).parent().parent() for pid in pids]
        assert len(set(workers)) == 2 and all("worker" in worker.cmdline() for worker in workers)
        os.kill(workers[-1].pid, signal.SIGKILL)
        summary = json.loads(run.ends_with(0).out)
        assert summary["digest"] == local_run(*paced)["digest"] and summary["epochs"] > 1
        wait_until(lambda: not any(map(is_running, pids + summary["pids"])))

        again = qdpd_json("run", "dispatch", "--dask", address)
    assert again["digest"] == local_run("dispatch")["digest"]
    # Each frame came over a ZeroMQ connection of its own, with two bytes of framing.
    traffic = again["traffic"]
    assert traffic["tcp_payload_bytes_total"] == pytest.approx(3 * traffic["link_bytes_total"], rel=0.1)
