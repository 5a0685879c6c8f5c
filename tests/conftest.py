import os
import tempfile
from pathlib import Path

import pytest

# pycox writes into its own folder at import unless it is given another.
os.environ.setdefault("PYCOX_DATA_DIR", tempfile.gettempdir())


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return folder
