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


def test_the_search_nears_a_grids_best_within_its_budget_and_cuts_hopeless_trials_short(monkeypatch):
    fixed = {"algorithm": {"name": "nids", "relaxation": 1.0}, "quantizer": {"range": "none"}}
    lengths, judged = [], tuning._Trials.run

    def spy(self, source, best):
        trial = judged(self, source, best)
        lengths.append((trial.run.summary.rounds, best))
        return trial

    monkeypatch.setattr(tuning._Trials, "run", spy)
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
        ("", {"spread": "std"}, "range, deviation"),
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
