import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    """The folder of evaluation data, which is not part of the project."""
    folder = os.environ.get("VAMP_TORCH_DATA")
    if not folder:
        pytest.skip("VAMP_TORCH_DATA does not name the data folder")
    return Path(folder)
