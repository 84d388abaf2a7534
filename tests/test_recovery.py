import shutil
from pathlib import Path

import numpy as np
import psutil
import pytest
from faults_support import Live, assert_none_left, assert_unharmed, epochs, kill, leftovers, pids, scenario, trouble
from support import ROOT, qdpd_json

LOGISTIC = {"cost": "logistic", "data": "rows.csv", "l2": 0.01}
METHODS = {
    "qdpd": {"problem": LOGISTIC, "algorithm": {"dual_start": "paper"}, "quantizer": {"packing": "prefix"}},
    "admm": {"problem": LOGISTIC, "algorithm": {"name": "admm"}},
    "alternating-admm": {"algorithm": {"name": "alternating-admm"}},
    "lead": {"problem": LOGISTIC, "algorithm": {"name": "lead"}},
    "plug-ins": {
        "algorithm": {"name": "own_algorithm.py:Extra"},
        "quantizer": {"range": "event_triggered.py:EventTriggered", "levels": 33, "step": 1.0, "decay": 0.002},
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_killed_agent_is_restarted_and_changes_no_code(commands, method):
    rows = np.random.default_rng(1).normal(size=(40, 3))
    rows[:, 2] = rows.sum(axis=1) > 0
    np.savetxt("rows.csv", rows, delimiter=",")
    for name in ("own_algorithm.py", "event_triggered.py"):
        shutil.copy(ROOT / "examples" / name, name)
    scenario(**METHODS[method])
    live = Live(commands).goes_on()
    before = pids()
    kill(before[1])
    summary = live.goes_on(epoch=2).interrupt()
    assert "Agent 2 was killed by SIGKILL. All go back to round" in live.command.err
    assert [old == new for old, new in zip(before, summary["pids"], strict=True)] == [True, False, True, True]
    assert_unharmed(summary)


@pytest.mark.slow
def test_deaths_at_set_up_together_in_a_rollback_and_of_the_fork_helper(commands):
    scenario()
    trouble(4, "at set-up: self.trouble.unlink(); os.kill(os.getpid(), 9)")
    live = Live(commands)
    kill(live.until(leftovers)[0].pid)
    live.goes_on()
    assert "Agent 4 was killed" in live.command.err
    assert qdpd_json("inspect", "run")["pids"] == pids()

    trouble(1, "at set-up: self.trouble.unlink(); os.kill(os.getpid(), 9)")
    kill(*pids()[:3])
    live.goes_on(epoch=2)
    assert not Path("trouble-1").exists()

    count = len(epochs())
    kill(psutil.Process(pids()[0]).ppid())
    summary = live.goes_on(epoch=count + 1).interrupt()
    assert "The process that starts the agents was killed" in live.command.err
    assert_unharmed(summary)


@pytest.mark.slow
def test_kills_that_happen_to_hit_one_point_do_not_fail_the_run():
    trouble(2, "each round: Path('k').open('ab', 0).write(b'k'); os.path.getsize('k') > 4 or os.kill(os.getpid(), 9)")
    summary = qdpd_json("run", scenario(stop={"rounds": 20}), "--out", "run")
    assert summary["epochs"] == 5
    assert_unharmed(summary)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("each round: os._exit(7)", "exited with code 7, 3 times"),
        ("at set-up: os._exit(0)", "exited with code 0, 3 times"),
        ("each round: os.kill(os.getpid(), 9)", "was killed by SIGKILL, 8 times"),
    ],
)
def test_an_agent_that_always_dies_at_one_point_fails_the_run(fault, cause):
    trouble(3, fault)
    summary = qdpd_json("run", scenario(), "--out", "run", code=4)
    assert summary["status"] == "failed" and f"Agent 3 {cause}" in summary["message"]
    assert_none_left()
    assert qdpd_json("inspect", "run", "--verify")["verify"]["ok"]
