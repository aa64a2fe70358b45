from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def root():
    return Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session")
def reference(root):
    """Other groups' data files, which the project may not ship."""
    folder = root.parent / "shared" / "reference"
    if not folder.is_dir():
        pytest.skip("the reference data files are not beside this checkout")
    return folder
