"""Every figure: its labels, its numbers, and users' names in it."""

import errno
import os
import re
import warnings
from itertools import combinations
from pathlib import Path
from unittest.mock import Mock

import networkx as nx
import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.font_manager import fontManager
from matplotlib.text import Text

import qdpd
from qdpd.agent.plugins.loading import Plugins
from qdpd.analysis.figures import saving
from qdpd.analysis.figures import style as fonts
from qdpd.analysis.figures.networks import traffic_figures
from qdpd.analysis.figures.style import PANEL_WIDTH, SMALL, captions, compact, compact_name, shortened, width
from qdpd.analysis.paper import reproduce
from qdpd.analysis.report.page import write_report
from qdpd.analysis.saved import SavedRun
from qdpd.analysis.tables import Account
from qdpd.analysis.traffic.ledger import count_ledger
from qdpd.protocol.display import number
from qdpd.protocol.errors import RunError

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

SIMILAR = [f"Northern-Regional-Substation-{word}-Primary-Feeder-Generator" for word in ("Alder", "Aspen", "Alden")]
JAPANESE = ["東京第一", "東京第二", "大阪"]


def short(scenario, out, rounds=30, **tables):
    return qdpd.run(scenario, out=out, engine="memory", stop={"rounds": rounds}, **tables)


@pytest.fixture
def drawn(monkeypatch):
    """Each figure that is saved or put into a page. A missing glyph or a failed layout is an error."""
    figures, add_spare_fonts = {}, saving.add_spare_fonts

    def note(figure):
        figures[figure] = None
        return add_spare_fonts(figure)

    monkeypatch.setattr(saving, "add_spare_fonts", note)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield figures


@pytest.fixture
def only_matplotlibs_fonts(monkeypatch):
    monkeypatch.setattr(fontManager, "ttflist", [font for font in fontManager.ttflist if "mpl-data" in font.fname])
    fonts._spare_family.cache_clear()
    yield
    fonts._spare_family.cache_clear()


def texts(figure):
    return [text for text in figure.findobj(Text) if text.get_visible() and text.get_text()]


def check(figure):
    for axes in figure.axes:
        if axes.get_label() == "<colorbar>":
            assert axes.get_ylabel()
        elif axes.axison:
            assert axes.get_xlabel() and axes.get_ylabel(), axes.get_title("left")
    for text in texts(figure):
        is_bits = text.get_fontfamily() == ["monospace"]
        assert is_bits or not re.search(r"(?<![.\d])\d{10,}|\d(,\d{3}){3,}", text.get_text())
        assert figure.get_figwidth() > PANEL_WIDTH or text.get_fontsize() >= SMALL, text


@pytest.mark.slow
def test_every_figure_of_a_report_is_labelled_and_has_no_long_number(drawn):
    runs = [
        short("dispatch", "start=20000000000000.0", problem={"start": 2e13}, quantizer={"levels": 2**50}),
        short("dispatch", "diverged", algorithm={"gain": 500}, quantizer={"range": "none"}),
    ]
    write_report([run.folder for run in runs], Path("page"), Plugins())
    assert len(drawn) == 6 + 10 + 7
    for figure in [*drawn, runs[1].plot()]:
        check(figure)


@pytest.mark.slow
def test_names_can_be_told_apart_without_a_japanese_font(drawn, only_matplotlibs_fonts):
    run = short("dispatch", "run", network={"topology": nx.cycle_graph(SIMILAR + JAPANESE)})
    write_report([run.folder], None, Plugins())
    shown = [" ".join(text.get_text() for text in texts(figure)) for figure in drawn]
    naming = [words for words in shown if "#" in words]
    assert len(naming) == 4  # The states, the graph, and the codes of x and of λ.
    for words in naming:
        assert all(word in words for word in ("#1 …Alder…", "#2 …Aspen…", "#3 …Alden…", "#4", "#5", "#6"))
        assert "東" not in words


@pytest.mark.slow
def test_a_font_that_has_the_letters_is_used(drawn, only_matplotlibs_fonts, tmp_path):
    pen, builder = TTGlyphPen(None), FontBuilder(1000)
    pen.moveTo((0, 0)), pen.lineTo((500, 800)), pen.lineTo((1000, 0)), pen.closePath()
    glyphs = dict.fromkeys((".notdef", "peak"), pen.glyph())
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap({ord(letter): "peak" for letter in "".join(JAPANESE)})
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Peaks", "styleName": "Regular", "psName": "Peaks"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(tmp_path / "peaks.ttf")
    fontManager.addfont(tmp_path / "peaks.ttf")

    figure = short("dispatch", "run", network={"topology": nx.cycle_graph([*JAPANESE, *"abc"])}).plot()
    figure.savefig("own.png")
    assert set(JAPANESE) <= {text.get_text() for text in texts(figure)}
    assert b"Peaks" in saving.rendered(figure, "pdf")


@pytest.mark.slow
def test_a_sweeps_figures_are_labelled_and_tell_similar_runs_apart(drawn):
    cases = "".join(f'[[case]]\nname = "{name}"\nstop.rounds = 20\n' for name in SIMILAR[:2])
    problem = 'cost = "dispatch"\ndata = "bundled:generators.csv"\ndemand = 250\n'
    Path("cases.toml").write_text(f'[network]\ntopology = "ring"\n[problem]\n{problem}{cases}')
    sweep = qdpd.sweep("cases.toml", out="out")
    assert len(drawn) == 3
    for figure in [*drawn, sweep.plot()]:
        check(figure)
        assert [text.get_text() for text in figure.legends[0].texts] == ["#1 …Alder…", "#2 …Aspen…"]


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_papers_figures_are_labelled_and_none_is_left_on_a_full_disk(drawn, monkeypatch):
    def fill_the_disk(news):
        if news == "Drawing the figures":
            monkeypatch.setattr(os, "fsync", Mock(side_effect=[None] * 7 + [OSError(errno.ENOSPC, "No space")]))

    monkeypatch.setattr("qdpd.analysis.paper._BIT_RATES", {"paper": [16], "theorem-1": [2000]})
    with pytest.raises(RunError, match="No space"):
        reproduce(Path("out"), "memory", {}, fill_the_disk)
    assert sorted(os.listdir("out")) == ["claims.csv", "claims.json", "claims.md", "runs"]
    assert len(drawn) == 5
    for figure in drawn:
        check(figure)


def traffic_of(run):
    saved = SavedRun(run.folder)
    return traffic_figures(Account(saved, count_ledger(saved)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "engine", "packet_bytes", "copies", "clock"),
    [
        ({}, "memory", 135, 12, "one round per period of 0.05 s"),
        ({"medium": "udp", "loss": 0.1}, "memory", 54, 12, "simulated"),
        ({"medium": "serial", "loss": 0.1}, "memory", 3, 6, "simulated"),
        ({"medium": "serial", "rate": 460800}, "processes", 3, 6, "wall clock"),
    ],
)
def test_the_bit_rate_adds_up_to_the_wire_by_a_named_clock(link, engine, packet_bytes, copies, clock):
    stop = {"rounds": 120, "tolerance": 0}
    run = qdpd.run("dispatch", engine=engine, link=link, stop=stop, realtime=engine == "processes")
    figures, is_bus = traffic_of(run), link.get("medium") == "serial"
    (axes,), wire_bytes = figures["bandwidth"].axes, packet_bytes * copies * 120 + run.traffic.resent_bytes_total
    (wire, edges, _), (frames, _, _) = (steps.get_data() for steps in axes.patches)
    assert wire @ np.diff(edges) == pytest.approx((10 if is_bus else 8) * wire_bytes)
    assert frames @ np.diff(edges) == pytest.approx(8 * copies * 120)
    assert clock in axes.get_xlabel()
    assert edges[-1] == pytest.approx(run.ledger()["seconds"], rel=0.02 if engine == "memory" else 0.2)
    amounts = [text.get_text() for text in figures["graph"].axes[0].texts][:-6]
    assert len(amounts) == copies
    assert sum(float(text.replace(",", "")) for text in amounts) == pytest.approx(8 * wire_bytes / 120, rel=5e-3)


@pytest.mark.slow
def test_equal_times_are_equal_by_the_period_and_by_a_simulated_clock():
    plain, simulated = (qdpd.run("dispatch", engine="memory", link=link) for link in ({}, {"medium": "udp"}))
    for accuracy in (1e-3, 1e-6, 1e-8):
        cost = plain.cost_of(accuracy)
        assert cost["seconds"] == simulated.cost_of(accuracy)["wall_seconds"] == cost["round"] / 20


@given(st.lists(st.text("ab- 東$_…\n", max_size=6), min_size=1, max_size=8), st.integers(0, 40), st.integers(12, 44))
def test_captions_differ_whatever_the_names_share(middles, shared, most):
    names = [f"{'x' * shared}{middle}{'y' * shared}" for middle in middles]
    assert all(width(name) <= most for name in shortened(names, most))
    assert all(one != other for one, other in combinations(captions(names, most), 2))


def test_large_numbers_get_an_exponent():
    assert [number(2e13, digits) for digits in (2, 4, 9)] == ["2e+13"] * 3
    assert (number(16_475_136), number(-3.21e8, 2), number(465.23)) == ("16,475,136", "-3.2e+08", "465.2")
    assert compact("[-20000000000000.0, 1234567890123] in 3,000,000,000.") == "[-2e+13, 1.234567890123e+12] in 3e+09."
    for kept in ("0.00000000001234567891", "runs/20261225065745/a", "20261225065745.csv", "999,999,999"):
        assert compact(kept) == kept
    assert compact_name("20261225065745 start=20000000000000.0, l2=1") == "20261225065745 start=2e+13, l2=1"


@pytest.mark.slow
def test_plot_draws_the_trace_and_shows_in_a_notebook():
    run = short("paper", "run", 200)
    figure = run.plot()
    states, error = figure.axes
    assert np.array_equal([line.get_ydata() for line in states.lines[:12]], run.trace.x[:, :, 0].T)
    assert np.array_equal(error.lines[0].get_ydata(), run.trace.error) and error.get_yscale() == "log"
    predicted = next(line for line in error.lines if "predicted" in line.get_label()).get_ydata()
    assert np.log(predicted[0] / predicted[100]) / 100 == pytest.approx(0.001736, rel=0.01)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_plot_without_an_optimum_draws_the_residual():
    run = short("dispatch", "run")
    Path("run/summary.json").unlink()
    disagreement, residual, *_ = qdpd.load("run").plot().axes[1].lines
    assert np.array_equal(residual.get_ydata(), run.trace.residual) and "residual" in residual.get_label()
    assert np.array_equal(disagreement.get_ydata()[1:], run.trace.disagreement[1:])
