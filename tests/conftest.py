import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def real_data():
    """Gives the path of a real LIBSVM file, or skips the test."""

    def locate(name):
        folder = os.environ.get("SMG_JAX_DATA")
        if not folder or not Path(folder, name).is_file():
            pytest.skip(f"needs the LIBSVM file {name} in the folder that SMG_JAX_DATA names")
        return Path(folder, name)

    return locate
