"""The commands' JSON keeps every key of release 0.1 with its type, and the values that a scenario alone decides.

To record the fixture again, run this file with a release's Python, in an empty folder.
"""

import json
import re
from collections import defaultdict
from pathlib import Path

import pytest
from support import ROOT, qdpd_json, settings

FIXTURE = ROOT / "tests/fixtures/release-0.1/json-outputs.json"
SHORT = {"stop__rounds": 60, "stop__tolerance": 0, "quantizer__levels": 4, "quantizer__packing": "fixed"}
EVENT = "\n[[event]]\nround = 20\ndemand = 250\n\n[[event]]\nround = 40\nleave = [6]\n"
DISPATCH = """
[network]
topology = "ring"
agents = 6
[problem]
cost = "dispatch"
data = "bundled:generators.csv"
demand = 283.4
"""
CASES = {
    "dispatch": ("processes", DISPATCH, {}),
    "events": ("memory", DISPATCH + EVENT, {}),
    "per-link": ("memory", DISPATCH, {"algorithm__name": "edge-admm", "link__delay": 0.001}),
    "lossy": ("memory", DISPATCH, {"link__medium": "udp", "link__loss": 0.2, "link__rate": 9600}),
    "bus": ("memory", DISPATCH, {"link__medium": "serial"}),
    "held-out": (
        "memory",
        '[network]\ntopology = "ring"\nagents = 3\n[problem]\ncost = "least-squares"\ndata = "sklearn:diabetes"\n',
        {"problem__test": 0.2, "problem__l2": 0.1},
    ),
}
DECIDED_BY_THE_SCENARIO = re.compile(
    r"run\.(status|rounds|engine|medium|links|per_link|names|absent|optimum|test_metric|test_rows|dispatch\.demand"
    r"|model\.(features|labels)|traffic\.(formula_bits|code_bits|code_bits_total|link_bytes_total))"
    r"|inspect\.(verify\.(ok|frames)|ledger\.(rounds|medium|per_link|parts\.codes|layers\.codes\.bits_per_round))"
    r"|check\.(agents|dimension|wire_formula\.code_bits)"
)


def outputs(case):
    engine, scenario, keys = CASES[case]
    Path(f"{case}.toml").write_text(scenario)
    arguments = f"{case}.toml", *settings(**SHORT, **keys)
    found = {
        "run": qdpd_json("run", *arguments, "--engine", engine, "--out", case),
        "inspect": qdpd_json("inspect", case, "--verify", "--accuracy", 100),
        "frames": qdpd_json("inspect", case, "--frames", "--rounds", "0:2"),
        "check": qdpd_json("check", *arguments),
    }
    assert found["run"].items() <= found["inspect"].items()
    found["inspect"] = {key: value for key, value in found["inspect"].items() if key not in found["run"]}
    if case in ("lossy", "held-out"):
        found["sweep"] = qdpd_json("sweep", *arguments, "--vary", "link.seed=1,2", "--accuracy", 100)
    return found


def walk(value, path=""):
    """Yields every value with its path. The items of a list share one path, which ends in []."""
    yield path, value
    if isinstance(value, dict):
        for key, item in value.items():
            yield from walk(item, f"{path}.{key}" if path else key)
    elif isinstance(value, list):
        for item in value:
            yield from walk(item, f"{path}[]")


def types_by_path(found):
    types = defaultdict(set)
    for path, value in walk(found):
        types[path].add(type(value).__name__)
    return types


def is_kept(released, now):
    """A value that was null may now be known, and a float may be written as a whole number."""
    if released == "NoneType":
        return bool(now)
    allowed = {"float", "int"} if released == "float" else {released}
    return bool(now & allowed) and now <= allowed | {"NoneType"}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_released_keys_keep_their_types_and_values(case):
    pinned, found = json.loads(FIXTURE.read_text()), outputs(case)
    types, values = types_by_path(found), dict(walk(found))
    released = {
        path: kind
        for cases, kinds in pinned["types"].items()
        if case in cases.split()
        for kind, paths in kinds.items()
        for path in paths
    }
    assert len(released) > 200
    assert {path: (kind, types[path]) for path, kind in released.items() if not is_kept(kind, types[path])} == {}
    for path, value in pinned["values"][case].items():
        assert values[path] == (pytest.approx(value, rel=1e-6) if path == "run.optimum" else value), path


def record():
    """Groups the paths by the cases that have them, which keeps the fixture small."""
    cases_of, values = defaultdict(list), {}
    for case in CASES:
        found = outputs(case)
        for path, kinds in types_by_path(found).items():
            # The key `parameters` lists whichever parameters are automatic, and notes depend on their values.
            if path and not re.match(r"check\.(parameters\.|notes\[|warnings\[)|sweep\.warnings\[", path):
                cases_of[path, min(kinds - {"NoneType"}, default="NoneType")].append(case)
        values[case] = {path: value for path, value in walk(found) if DECIDED_BY_THE_SCENARIO.fullmatch(path)}
    types = defaultdict(lambda: defaultdict(list))
    for (path, kind), cases in sorted(cases_of.items()):
        types[" ".join(cases)][kind].append(path)
    FIXTURE.write_text(json.dumps({"types": types, "values": values}, indent=0) + "\n")


if __name__ == "__main__":
    record()
