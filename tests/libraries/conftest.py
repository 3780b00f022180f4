"""The libraries come from the `libraries` extra. Fixtures import them, so that the default tests never do."""

import os
from unittest import mock

import pytest


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    """Returns a function that imports a library, cut off from the network and the user's caches, or skips the test."""
    cache = tmp_path_factory.mktemp("cache")
    environment = {
        "LIGHTLY_DID_VERSION_CHECK": "True",  # before 1.6, an import asks lightly's server for the newest version
        "LITDATA_DISABLE_VERSION_CHECK": "1",
        "LITDATA_CACHE_DIR": str(cache / "litdata"),
        "DATA_OPTIMIZER_CACHE_FOLDER": str(cache / "chunks"),
        "DATA_OPTIMIZER_DATA_CACHE_FOLDER": str(cache / "inputs"),
        "HF_DATASETS_OFFLINE": "1",
        "HF_DATASETS_CACHE": str(cache / "datasets"),
    }
    with mock.patch.dict(os.environ, environment):
        yield lambda name: pytest.importorskip(name, reason=f"`{name}` comes with the `libraries` extra")
