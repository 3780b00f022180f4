"""The cost model's arithmetic, and the page that quotes it."""

import pytest

from benchmarks.cost_model import Cluster, project
from tests.examples.commands import CHECKOUT, python


def test_a_case_worked_by_hand():
    cluster = Cluster(
        gpus_per_host=2,
        tokens=1000,
        teraflops=6,
        hash_rate=2,
        checksum_rate=4,
        copy_rate=8,
        local_rate=4,
        network_rate=1,
    )
    # 7 hosts make 3 lanes of 2 hosts, with one to spare. The gradient is 4 GB.
    step = project(cluster, gpus=14, parameters=1e9)
    expected = {"shards": 4, "sent by a rank (GB)": 6, "compute (s)": 1, "lane sum (s)": 1 + 6, "hashing (s)": 2 + 1}
    assert {name: step[name] for name in expected} == pytest.approx(expected)


@pytest.mark.slow
def test_the_page_quotes_what_the_command_prints(tmp_path):
    table = [line for line in python("-m", "benchmarks.cost_model", cwd=tmp_path).splitlines() if line.startswith("|")]
    assert len(table) > 2
    assert "\n".join(table) in (CHECKOUT / "docs" / "cost-model.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_rate_of_zero_is_refused(tmp_path):
    error = python("-m", "benchmarks.cost_model", "--hash-rate=0", cwd=tmp_path, fails=True)
    assert "--hash-rate must be above zero" in error
