import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def data_folder():
    """The folder of reference data sets, which may not ship with the package."""
    folder = os.environ.get("STJAX_DATA")
    if not folder:
        pytest.skip("STJAX_DATA does not name the folder of reference data sets")
    return Path(folder)
