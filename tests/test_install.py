import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from support import ROOT

SOURCE = ["agent", "analysis", "cli", "coordinator", "protocol", "qdpd", "scenarios", "store"]


@pytest.mark.slow
def test_a_wheel_holds_every_file_and_runs_outside_the_checkout(tmp_path):
    for folder in SOURCE:
        shutil.copytree(ROOT / folder, tmp_path / "source" / folder, ignore=shutil.ignore_patterns("__pycache__"))
    expected = {path.relative_to("source").as_posix() for path in Path("source").rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    build = f"from setuptools import build_meta; build_meta.build_wheel({str(tmp_path)!r})"
    subprocess.run([sys.executable, "-c", build], cwd="source", check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name if name.startswith("qdpd/") else f"qdpd/{name}" for name in expected} <= set(wheel.namelist())
        wheel.extractall("site")
    script = (
        "import qdpd, qdpd.agent\n"
        "print(qdpd.agent.__file__, qdpd.run('paper', stop={'rounds': 60, 'tolerance': 0}).rounds)"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script], env={"PYTHONPATH": str(tmp_path / "site")}, text=True
    )
    assert output == f"{tmp_path / 'site/qdpd/agent/__init__.py'} 60\n"
