"""Tuning, a case's own grid, and the figures and tables that a paper needs."""

import json
from itertools import combinations
from pathlib import Path
from statistics import mean, stdev

import numpy as np
import pytest
from networks_support import run
from sklearn.datasets import load_diabetes
from support import qdpd as command

import qdpd
from qdpd.analysis.sweep import tuning
from qdpd.scenarios.inputs import load_inputs
from qdpd.scenarios.loading import BUNDLED, open_source

DISPATCH = (BUNDLED / "dispatch.toml").read_text().replace("generators.csv", "bundled:generators.csv")


def scenario(text):
    Path("s.toml").write_text(DISPATCH + text)
    return "s.toml"


@pytest.mark.slow
def test_the_search_nears_a_grids_best_within_its_budget_and_cuts_hopeless_trials_short(monkeypatch):
    fixed = {"algorithm": {"name": "nids", "relaxation": 1.0}, "quantizer": {"range": "none"}}
    lengths, judged = [], tuning._run_trial

    def spy(*arguments):
        trial = judged(*arguments)
        lengths.append((trial.run.summary.rounds, arguments[-1]))
        return trial

    monkeypatch.setattr(tuning, "_run_trial", spy)
    found = tuning.tuned_values(load_inputs(open_source("dispatch").with_tables(fixed)), 1e-8, 9, Path("trial"))

    def rounds(step_size):
        how = fixed | {
            "algorithm": fixed["algorithm"] | {"step_size": step_size},
            "stop": {"rounds": 400, "tolerance": 1e-10},
        }
        return run("nids", **how).cost_of(1e-8)["round"] or np.inf

    assert list(found) == ["algorithm.step_size"] and len(lengths) <= 9 and not Path("trial").exists()
    assert rounds(found["algorithm.step_size"]) <= 1.15 * min(map(rounds, np.geomspace(0.002, 0.05, 12)))
    assert all(length <= 1.2 * best + 2 for length, best in lengths) and any(
        length < best / 2 for length, best in lengths[1:]
    )


@pytest.mark.slow
def test_tune_tabulates_each_case_at_its_best_with_values_that_repeat_it():
    cases = '[[case]]\nname = "as it is"\ntune = false\n[[case]]\nname = "tuned"\n[[case]]\nname = "fixed"\n'
    file = scenario(cases + "algorithm.gain = 0.1\nnetwork.weight = 22\n")
    done = command("sweep", file, "--tune", "--trials", 12, "--out", "sweep", "--plot", "gap:gradients")
    plain, tuned, fixed = qdpd.load("sweep").rows
    assert tuned.rounds_to_accuracy < 0.9 * plain.rounds_to_accuracy and (plain.tuned, fixed.tuned) == ({}, {})
    again = run(network={"weight": tuned.tuned["network.weight"]}, algorithm={"gain": tuned.tuned["algorithm.gain"]})
    assert again.digest == tuned.digest and "weight=" in done.stdout and "fixed was not tuned" in done.stderr
    assert Path("sweep/gap-against-gradients.pdf").exists()
    assert "--tune or --trials changed" in command("sweep", file, "--out", "sweep", code=2).stderr


@pytest.mark.slow
def test_a_case_has_its_own_grid_and_label_and_an_ignored_key_is_not_run_thrice():
    cases = """
[[case]]
name = "$one$"
vary.quantizer.levels = [2, 8]
[[case]]
name = "two"
label = 'NIDS, $\\eta \\to 1/L$ & more'
algorithm.name = "nids"
"""
    done = command(
        "sweep", scenario(cases), "--vary", "algorithm.step_size=0.002,0.004,0.006", "--out", "sweep", "--json"
    )
    names = [row["name"] for row in json.loads(done.stdout)["rows"]]
    assert names == [
        "$one$, levels=2",
        "$one$, levels=8",
        *(f"two, step_size={size}" for size in (0.002, 0.004, 0.006)),
    ]
    assert "qdpd ignores algorithm.step_size" in done.stderr
    latex = Path("sweep/table.tex").read_text()
    assert r"\$one\$" in latex and r"NIDS, $\eta \to 1/L$ \& more" in latex
    labels = [text.get_text() for text in qdpd.load("sweep").plot("rounds").legends[0].get_texts()]
    assert r"\$one\$" in labels[0] and labels[2].startswith(r"NIDS, $\eta")


@pytest.mark.parametrize(
    ("text", "how", "says"),
    [
        ("[[case]]\nname = \"a\"\nlabel = '$\\input{x}$'", {}, "case 'a': its label cannot be drawn"),
        ('[[case]]\nname = "a"\nlabel = "5 $"', {}, "not closed"),
        ('[[case]]\nname = "a"\nvary = 3', {}, "case.vary is 3, and must be a table"),
        ("[sweep]\naccurcy = 1", {}, "Unknown key sweep.accurcy"),
        ("", {"trials": 5}, "goes with --tune"),
        ("", {"spread": "std"}, "--spread is 'std', and must be 'deviation' or 'range'"),
        ('[sweep]\nbits = ["cod"]', {}, "s.toml: Cannot count the bits 'cod'. Choose from: code"),
        ('[sweep]\ncolumns = "rounds,bytes"', {}, "Cannot show the column 'bytes'"),
        ("[sweep]\nlabels.bit = 'b'", {}, "no run, case, axis or column 'bit' to label. Did you mean 'bits'"),
        ("[sweep]\ncaption = '$\\input{x}$'", {}, "The caption cannot be drawn"),
    ],
)
def test_a_bad_request_is_named_before_anything_runs(text, how, says):
    with pytest.raises(qdpd.InputError, match=says):
        qdpd.sweep(scenario(text), **how)
    assert not Path("runs").exists()


@pytest.mark.slow
def test_figures_fit_a_column_read_in_grey_and_show_the_true_gap():
    how = {"network": {"agents": 3}, "problem": {"start": "random"}, "accuracy": 1e-4, "repeats": 3}
    sweep = qdpd.sweep("diabetes", vary={"algorithm.name": ["qdpd", "admm", "self-tuning-admm"]}, **how)
    rounds = [row.rounds_to_accuracy for row in sweep.rows[:3]]
    assert f"{mean(rounds):,.0f} ± {stdev(rounds):.3g}" in sweep.table("deviation")
    for against in ("rounds", "bits", "wire", "time", "gradients"):
        for show in ("error", "gap"):
            figure = sweep.plot(against, show=show)
            figure.draw_without_rendering()
            (axes,), (low, high) = figure.axes, figure.axes[0].get_xlim()
            ticks = [
                each
                for each in axes.get_xticklabels(which="both")
                if each.get_text() and low <= each.get_position()[0] <= high
            ]
            assert len(ticks) >= 2 and not any(
                a.get_window_extent().overlaps(b.get_window_extent()) for a, b in combinations(ticks, 2)
            )
            assert figure.get_figwidth() == 3.5 and len({line.get_marker() for line in axes.lines[:3]}) == 3

    features, target = load_diabetes(return_X_y=True)
    table = np.column_stack([(features - features.mean(axis=0)) / features.std(axis=0), np.ones(442)])
    done, curve = (
        qdpd.load(sweep.rows[0].folder),
        json.loads(Path(sweep.rows[0].folder, "row.json").read_text())["curve"],
    )

    def cost(x):
        return ((table @ x - target) ** 2).mean() / 2 + 0.005 * x[:-1] @ x[:-1]

    gaps = [cost(done.trace.x[k].mean(axis=0)) - cost(np.array(done.summary["optimum"])) for k in curve["gap_rounds"]]
    assert curve["objective_gap"] == pytest.approx(gaps, rel=1e-6, abs=1e-9)
    first = sweep.plot("bits").axes[0].lines[0].get_xdata()[0]
    assert first == sweep.rows[0].tuning_bits > 7000


@pytest.mark.slow
def test_the_axis_fits_the_data_and_the_user_chooses_scale_labels_bits_and_columns():
    words = ("sweep", "dispatch", "--vary", "quantizer.levels=2,16", "--out", "out")
    chosen = ("--bits", "code", "--columns", "bits,rounds", "--caption", "Levels & $L$", "--scale", "log")
    command(*words, *chosen, "--label", "levels=2=One bit, $L=1$", "--label", "rounds=$k$")
    sweep = qdpd.load("out")
    two, sixteen = sweep.rows
    assert Path("out/table.tex").read_text().splitlines()[1:] == [
        r"\begin{table}",
        r"\centering\small",
        r"\caption{Levels \& $L$}",
        r"\label{tab:dispatch}",
        r"\smallskip",
        r"\begin{tabular}{@{}lrr@{}}",
        r"\toprule",
        r"run & code bits & $k$ \\",
        r"\midrule",
        rf"One bit, $L=1$ & {2 * two.rounds_to_accuracy:,} & {two.rounds_to_accuracy} \\",
        rf"levels=16 & {8 * sixteen.rounds_to_accuracy:,} & {sixteen.rounds_to_accuracy} \\",
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    assert r"\caption{Counted until the relative error stays below $10^{-6}$." in sweep.latex()

    (axes,) = sweep.plot("bits").axes
    assert (axes.get_xscale(), axes.get_xlim()[0]) == ("linear", two.tuning_bits)
    assert sixteen.total_bits_to_accuracy < axes.get_xlim()[1] < 1.5 * sixteen.total_bits_to_accuracy
    assert [(text.get_text(), text.xy[1]) for text in axes.texts] == [("accuracy", 1e-6)]
    figure = sweep.plot("bits", scale="log", bits="code", labels={"error": "$e$", "levels=16": "Four bits"})
    (axes,), legend = figure.axes, [text.get_text() for text in figure.legends[0].texts]
    assert (axes.get_xscale(), axes.get_xlabel(), axes.get_ylabel()) == ("log", "code bits per agent", "$e$")
    assert legend == ["levels=2", "Four bits"] and axes.lines[0].get_xdata()[-1] == 2 * two.rounds


@pytest.mark.slow
def test_the_bandwidth_figure_measures_a_failure_and_a_ceiling_beside_the_bound():
    """All four agents have the curvature 400, so no bandwidth can beat the flow's own rate of 400 per second."""
    how = {"quantizer": {"range": "adaptive", "step": "auto", "decay": "auto"}, "constants": {"rho_0": 3}}
    sweep = qdpd.sweep("theorem-1", bandwidth=[500, 20_000, 80_000], vary={"quantizer.levels": [4, 16]}, **how)
    theorem = qdpd.check("theorem-1", constants=how["constants"])["theorem_2"]
    for row in sweep.rows:
        run = qdpd.load(row.folder)
        assert run.summary["period"] == pytest.approx(2 * np.log2(row.settings["quantizer.levels"]) / row.bandwidth)
        assert row.reached == (row.bandwidth > 500) and (row.fitted_rate is not None) == row.reached
        assert row.guaranteed_rate == pytest.approx((row.bandwidth / 2 - theorem["C1"]) / theorem["C0"])
    assert len({row.digest for row in sweep.rows}) == 6 and (sweep.folder / "bandwidth.pdf").exists()
    lines = {line.get_label(): line.get_ydata() for line in qdpd.load(sweep.folder).plot("bandwidth").axes[0].lines}
    failed, *fitted = lines["measured"]
    assert np.isnan(failed) and fitted[1] == pytest.approx(400, rel=0.15) and fitted[0] > fitted[1] / 2
    assert list(lines["Theorem 2's guarantee"]) == [row.guaranteed_rate for row in sweep.rows[:3]]
