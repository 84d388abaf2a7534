"""Times the reading of tables of a million rows, as a ratio to `pandas.read_csv` or to another installation of qdpd.

    python benchmarks/read_tables.py [--against OTHER/bin/python] [FORM ...]

Each table is read in a fresh process, whose CPU time and peak memory include its imports.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROWS, FEATURES = 1_000_000, 5
FORMS = ("plain", "classes", "decimal-commas", "gaps", "libsvm")

_QDPD = """
from qdpd.scenarios.inputs import load_inputs
from qdpd.scenarios.loading import Source
problem = {{"cost": "huber", "data": {path!r}, **{keys!r}}}
load_inputs(Source(tables={{"network": {{"topology": "ring", "agents": 4}}, "problem": problem}}))
"""
_PANDAS = "import pandas; pandas.read_csv({path!r}, **{keys!r})"
_SCIKIT_LEARN = "from sklearn.datasets import load_svmlight_file; load_svmlight_file({path!r})"
_USAGE = """
import re, time
print(time.process_time(), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def write_table(form: str, path: Path) -> dict[str, str]:
    """Writes the table, and returns the keys of `[problem]` that it needs."""
    values = np.random.default_rng(0).normal(size=(1000, FEATURES + 1))
    rows = [[f"{value:.6f}" for value in row] for row in values]
    header, keys = [*(f"x{column}" for column in range(FEATURES)), "y"], {}
    if form == "classes":
        rows, keys = [[*row[:-1], "no" if "-" in row[-1] else "yes"] for row in rows], {"cost": "logistic"}
    elif form == "gaps":
        rows[500][1], keys = "NA", {"missing": "drop"}
    first, block = ",".join(header) + "\n", "".join(",".join(row) + "\n" for row in rows)
    if form == "decimal-commas":
        first, block = first.replace(",", ";"), block.replace(",", ";").replace(".", ",")
    elif form == "libsvm":
        pairs = (" ".join(f"{index}:{cell}" for index, cell in enumerate(row[:-1], 1)) for row in rows)
        first, block = "", "".join(f"{row[-1]} {own}\n" for row, own in zip(rows, pairs, strict=True))
    path.write_text(first + block * (ROWS // len(rows)))
    return keys


def measure(python: str, script: str, folder: str) -> tuple[float, float]:
    """The CPU seconds and the peak memory, in MB, of a process that runs the script."""
    done = subprocess.run([python, "-c", script + _USAGE], cwd=folder, check=True, stdout=subprocess.PIPE, text=True)
    seconds, kibibytes = map(float, done.stdout.split())
    return seconds, kibibytes * 1024 / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("forms", nargs="*", default=FORMS, help=", ".join(FORMS))
    parser.add_argument("--against", help="the Python of another installation of qdpd")
    arguments = parser.parse_args()
    print("| Table | CPU s | Peak MB | Time ratio | Memory ratio |\n|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for form in arguments.forms:
            path = Path(folder, "table.txt")
            script = other = _QDPD.format(path=str(path), keys=write_table(form, path))
            if not arguments.against:
                keys = {"sep": ";", "decimal": ","} if form == "decimal-commas" else {}
                other = (_SCIKIT_LEARN if form == "libsvm" else _PANDAS).format(path=str(path), keys=keys)
            seconds, peak = measure(sys.executable, script, folder)
            base_seconds, base_peak = measure(arguments.against or sys.executable, other, folder)
            print(f"| {form} | {seconds:.1f} | {peak:.0f} | {seconds / base_seconds:.2f} | {peak / base_peak:.2f} |")


if __name__ == "__main__":
    main()
