import os
from pathlib import Path

import pytest

# Tests run side by side, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def shared_data():
    """Real market data and reference figures that are not part of the project. In CI their absence is a failure."""
    folder = Path(os.environ.get("STREAMRISK_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(
            "the reference data is absent: set STREAMRISK_TEST_DATA to its folder"
        )
    return folder
