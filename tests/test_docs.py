"""The manual's commands and snippets run, its links lead somewhere, and it lists every key."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

from qdpd.scenarios.loading import TABLES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom(page):
    shutil.copytree(ROOT / "examples", "examples")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, command in (
        ("sh", ["bash", "-e", "-c"]),
        ("python", [sys.executable, "-W", "error::RuntimeWarning", "-c"]),
    ):
        if script := "\n".join(code for kind, code in blocks(page) if kind == language):
            done = subprocess.run([*command, script], capture_output=True, text=True, env=environment)
            assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_every_key_is_documented():
    sections = dict(
        re.findall(r"^## \[(\w+)\]\n(.*?)(?=^## |\Z)", (ROOT / "docs/scenario-keys.md").read_text("utf-8"), re.M | re.S)
    )
    for name, table in TABLES.items():
        first_cells = " ".join(re.findall(r"^\| (`.*?) \|", sections[name], re.MULTILINE))
        assert set(re.findall(r"`(\w+)`", first_cells)) == set(table.__struct_fields__)


def test_the_readme_lists_every_page():
    manual = PAGES[0].read_text("utf-8").partition("## Manual")[2]
    assert sorted(re.findall(r"\(docs/(.*?)\)", manual)) == [page.name for page in PAGES[1:]]
