import shutil

import pytest

from tests.release.runs import V1


@pytest.fixture
def stored(tmp_path):
    """A copy of the stored files, which a test may change."""
    return shutil.copytree(V1, tmp_path / "v1")
