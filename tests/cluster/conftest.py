"""The local clusters that ``up.sh`` starts."""

import os
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import pytest

from tests.cluster.harness import EXAMPLES, STEPS, Hosts, Run, Slurm, outcome


@pytest.fixture(scope="session")
def tools() -> Path:
    folder = os.environ.get("DRACO_TEST_TOOLS")
    if not folder or not Path(folder, "hosts-local").is_file():
        pytest.skip("DRACO_TEST_TOOLS does not name a folder with hosts-local and slurm-local")
    return Path(folder)


def _slurm() -> Slurm:
    if not Slurm.is_up():
        pytest.skip("the local SLURM cluster is not running: source tests/cluster/up.sh")
    return Slurm()


@pytest.fixture
def slurm(tools: Path) -> Iterator[Slurm]:
    with closing(_slurm()) as slurm:
        yield slurm


@pytest.fixture
def hosts(tools: Path) -> Iterator[Hosts]:
    with closing(Hosts(tools)) as hosts:
        if not hosts.is_up():
            pytest.skip("the local hosts are not running: source tests/cluster/up.sh")
        yield hosts


@pytest.fixture
def run(tmp_path: Path) -> Run:
    return Run(tmp_path)


@pytest.fixture(scope="session")
def clean_run(tools: Path, tmp_path_factory: pytest.TempPathFactory) -> Run:
    """The example as it stands, with no fault. Every job of two shards must end with its bits, under any launcher."""
    run = Run(tmp_path_factory.mktemp("clean"), EXAMPLES / "train.py")
    with closing(_slurm()) as slurm:
        assert slurm.finish(run, slurm.submit(run)) == "COMPLETED", run.log
    assert outcome(run.log)[0] == STEPS
    return run


@pytest.fixture(scope="session")
def clean_weights(clean_run: Run) -> str:
    return outcome(clean_run.log)[2]
