import gc
import os
import sys
from pathlib import Path

import pytest

from gbsvalidate.support.interpreter import collect_seldom
from gbsvalidate.support.threads import thread_count

ROOT = Path(__file__).parents[1]

# The test processes share the cores. Tests of the threads set their own numbers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if processes := os.environ.get("PYTEST_XDIST_WORKER_COUNT"):
    os.environ.setdefault("NUMBA_NUM_THREADS", str(max(1, thread_count() // int(processes))))
# Else every fresh process that a test starts would compile the whole package.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


def pytest_collection_finish():
    """As in the commands: the garbage collector would scan every module again and again."""
    collect_seldom()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _thewalrus_uncompiled():
    """Its hafnians and torontonians take over a minute to compile, and the tests' are small."""
    names = (f"thewalrus.{name}" for name in ("_hafnian", "_torontonian", "charpoly"))
    for module in filter(None, map(sys.modules.get, names)):
        for name, value in vars(module).items():
            vars(module)[name] = getattr(value, "py_func", value)


@pytest.fixture(scope="session")
def hardware():
    """The folder of published hardware runs, which is not ours to commit."""
    folder = Path(os.environ.get("GBSVALIDATE_HARDWARE", ROOT.parent / "shared" / "hardware"))
    if not folder.is_dir():
        pytest.skip("no published hardware data; GBSVALIDATE_HARDWARE can name its folder")
    return folder


@pytest.fixture(scope="session")
def examples():
    return ROOT / "example_data"


@pytest.fixture
def blank_figures(monkeypatch):
    """For tests that write many reports and look at none of their figures."""
    from gbsvalidate.report import run_page, style

    blank = {"cumulants": style.Picture("data:,", "blank", 1, 1, None)}
    monkeypatch.setattr(run_page, "run_figures", lambda analysis: blank)


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder."""
    from typer.testing import CliRunner

    from gbsvalidate.cli import app

    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
