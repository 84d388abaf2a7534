"""What a report reads: a user's quantizer, bad folders and long logs. No browser is needed."""

import json
import os
import tracemalloc
from functools import partial
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from report_support import QUIET, short
from support import qdpd as command

import qdpd
from qdpd.agent.plugins.loading import Plugins
from qdpd.analysis.figures.codes import Excerpt
from qdpd.analysis.report.page import write_report
from qdpd.analysis.saved import SavedRun
from qdpd.analysis.trace import History

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.slow
def test_a_users_quantizer_is_decoded_only_with_its_own_file():
    Path("quiet.py").write_text(QUIET)
    run = short("dispatch", "run", quantizer={"range": "quiet.py:Quiet"})
    excerpt = Excerpt(SavedRun(run.folder), Plugins.from_files(["quiet.py"]), 30_000)
    shown = [excerpt.by_round[frame.round][frame.agent - 1].vectors for frame in run.frames()]
    assert {len(vectors) for vectors in shown} == {0, 1, 2}
    for vectors, frame in zip(shown, run.frames(), strict=True):
        assert "x" not in vectors or vectors["x"].decoded[0] == frame.decoded[0]
    Path("other.py").write_text(QUIET + "\n# edited")
    assert "the copies differ" in command("report", "run", "--plugin", "other.py", code=2).stderr


@pytest.mark.slow
def test_bad_folders_are_refused_and_nothing_is_overwritten():
    short("dispatch", "run")
    assert "missing does not exist" in command("report", "run", "missing", code=2).stderr
    Path("report.html").write_text("mine")
    assert "not written by qdpd" in command("report", "run", "--out", ".", code=2).stderr
    assert "Cannot write" in command("report", "run", "--out", "report.html", code=2).stderr
    assert sorted(os.listdir()) == ["report.html", "run"] and Path("report.html").read_text() == "mine"


@pytest.mark.slow
def test_memory_and_the_slider_do_not_grow_with_the_rounds():
    pair = {"network": {"topology": "path"}, "problem": {"cost": "dead-zone", "data": [[1, 1, 2, 1], [2, -1, 1, 3]]}}
    peaks = []
    for rounds in (4000, 24000):
        saved = SavedRun(qdpd.run(engine="memory", stop={"rounds": rounds, "tolerance": 0}, **pair).folder)
        tracemalloc.start()
        excerpt = Excerpt(saved, Plugins(), 30_000)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        data = excerpt.slider(History(saved, excerpt.by_round))
        assert len(json.dumps(data, separators=(",", ":"))) < 40_000 and data["stops"][-1][0] == rounds
    assert peaks[1] < 1.5 * peaks[0]


def files_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.slow
def test_a_report_replaces_only_the_files_that_it_wrote():
    short("dispatch", "run")
    mine = Path("out/report-figures/error.png")
    mine.parent.mkdir(parents=True)
    Figure().savefig(mine)
    before = files_in("out")
    assert f"{mine} was not written by qdpd" in command("report", "run", "--out", "out", code=2).stderr
    assert files_in("out") == before

    mine.rename("out/report-figures/mine.png")
    for _ in range(2):
        write_report([Path("run")], Path("out"), Plugins())
    for edited in (mine, Path("out/report.html")):
        edited.write_bytes(edited.read_bytes() + b"my note")
        before = files_in("out")
        with pytest.raises(qdpd.InputError, match=f"{edited.name} .* has been changed since"):
            write_report([Path("run")], Path("out"), Plugins())
        assert files_in("out") == before
        edited.unlink()


@pytest.mark.slow
def test_files_that_are_on_no_list_are_kept_and_named_however_much_they_look_like_a_report():
    short("dispatch", "run")
    write_report([Path("run")], None, Plugins())
    Path("run/.qdpd-written.sha256").unlink()
    before = files_in("run")
    with pytest.raises(qdpd.InputError, match=r"report\.html was not written by qdpd"):
        write_report([Path("run")], None, Plugins())
    assert files_in("run") == before
    Path("run/report.html").unlink()
    with pytest.raises(qdpd.InputError) as refusal:
        write_report([Path("run")], None, Plugins())
    figures = list(Path("run/report-figures").iterdir())
    assert figures and all(str(path) in str(refusal.value) for path in figures)
    Path("run/report-figures").rename("earlier")
    assert write_report([Path("run")], None, Plugins()).page.exists()


@pytest.mark.slow
def test_a_sweep_that_is_given_again_keeps_an_edited_table():
    sweep = partial(qdpd.sweep, "dispatch", stop={"rounds": 5}, out="out")
    sweep()
    Path("out/table.tex").write_text("my own layout")
    with pytest.raises(qdpd.InputError, match=r"table\.tex was not written by qdpd"):
        sweep()
    assert Path("out/table.tex").read_text() == "my own layout"


@pytest.mark.slow
def test_the_slider_pairs_each_coordinate_of_a_power_flow_with_its_own_code():
    """A link carries only the coordinates that its two areas share. By the end, each decodes to the sender's x."""
    saved = SavedRun(qdpd.run("grid", engine="memory").folder)
    excerpt = Excerpt(saved, Plugins(), 500_000)
    _, _, agents = excerpt.slider(History(saved, excerpt.by_round))["stops"][-2]
    for x, (cells,), _ in agents:
        carried = [(value, cell[1]) for value, cell in zip(x, cells, strict=True) if cell]
        assert 0 < len(carried) < len(x) and all(
            decoded == pytest.approx(value, abs=1e-4) for value, decoded in carried
        )


@pytest.mark.slow
def test_the_page_of_a_coupled_problem_shows_the_prices_that_are_not_zero():
    pytest.importorskip("cvxpy")
    run = short("charging", "run", 20)
    page, prices = write_report([run.folder], None, Plugins()).page.read_text(), run.prices["feeder"]
    dearest = prices.argmax()
    assert dearest >= 6 and f"{prices[dearest]:.5g}, " in page and f'"feeder[{dearest + 1}]"' in page
