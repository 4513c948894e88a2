from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def hardware():
    """The folder of published hardware runs, which is not ours to commit."""
    folder = ROOT.parent / "shared" / "hardware"
    if not folder.is_dir():
        pytest.skip("the published hardware data is not beside the repository")
    return folder
