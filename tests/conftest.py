import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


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
def cli(tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder."""
    from typer.testing import CliRunner

    from gbsvalidate.cli import app

    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
