import compileall
import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("quick")
pytest.register_assert_rewrite("support", "firmware_support")


def pytest_configure(config):
    """The tests start hundreds of processes. None should compile the package, or start BLAS threads."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    gc.set_threshold(50_000)
    if not hasattr(config, "workerinput"):
        for package in Path(__file__).parent.parent.glob("*/__init__.py"):
            compileall.compile_dir(package.parent, quiet=1)


def pytest_collection_modifyitems(items):
    """Four slow tests at once on two cores may each take minutes."""
    for item in items:
        if item.get_closest_marker("slow") and not item.get_closest_marker("timeout"):
            item.add_marker(pytest.mark.timeout(600))


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path_factory.getbasetemp() / "config"))
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def commands():
    """Starts `qdpd` commands in the background, and ends any that the test leaves running."""
    from support import Commands

    started = Commands()
    yield started
    started.end_all()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("QDPD_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"Skipped, where nothing may be: {report.longrepr}"
    return report
