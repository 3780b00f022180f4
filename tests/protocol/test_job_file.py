"""How a process finds its job: the file, and the two variables."""

import pytest

from lightning_draco.protocol.job_file import JobFile
from lightning_draco.protocol.layout import lay_out_ranks

SECRET, DOORS = bytes(range(32)), [f"tcp://127.0.0.1:{port}" for port in (7000, 7001, 7002)]


def job(folder, name="a job"):
    return JobFile(str(folder), [name], 29500, node=1, local_rank=1)


def trails(file):
    return file.trails(0, 1, counts_hosts=True)


@pytest.fixture
def written(tmp_path):
    job(tmp_path).write(SECRET, lay_out_ranks(3, 3, 2), DOORS)
    (path,) = tmp_path.iterdir()
    return path


def test_the_file_leads_to_the_replicas_of_its_own_job_alone(written):
    assert trails(job(written.parent)) == [(SECRET, [[DOORS[1]], [DOORS[2]]])]
    assert trails(job(written.parent, "another job")) == []


@pytest.mark.parametrize("content", [b"", b"[]", b"\xff", b'{"version": 1}', b'{"version": 1, "groups": [5]}'])
def test_a_damaged_file_counts_as_none(written, content):
    written.write_bytes(content)
    assert trails(job(written.parent)) == []


def test_a_file_that_anyone_could_have_written_is_ignored(written):
    written.chmod(0o666)
    with pytest.warns(UserWarning, match="another user could have written it"):
        assert trails(job(written.parent)) == []


@pytest.mark.parametrize(
    ("peers", "port", "doors"),
    [
        ("127.0.0.1,127.0.0.2", 29502, ["127.0.0.1:29501", "127.0.0.2:29501"]),
        (" 127.0.0.1:70, 127.0.0.2:80,\r\n", 81, ["127.0.0.1:70", "127.0.0.2:80"]),
        ("127.0.0.1\n[::1]:80\n::1", 81, ["127.0.0.1:29501", "[::1]:80", "[::1]:29501"]),
        ("127.0.0.1,localhost", 29502, ["127.0.0.1:29501"]),
    ],
)
def test_peers_as_people_type_them(tmp_path, monkeypatch, peers, port, doors):
    monkeypatch.setenv("DRACO_PEERS", peers)
    assert job(tmp_path).door_port == port
    assert trails(job(tmp_path))[0].doors == [[f"tcp://{door}"] for door in doors]


@pytest.mark.parametrize("peers", ["node[0-2]", "a;b", "tcp://a:1", "a:", "a:0", "a:http", "a:70000", '"a","b"'])
def test_unreadable_peers_are_refused(tmp_path, monkeypatch, peers):
    monkeypatch.setenv("DRACO_PEERS", peers)
    with pytest.raises(ValueError, match="`DRACO_PEERS` has the entry"):
        job(tmp_path)


def test_a_short_secret_is_refused_and_not_shown(tmp_path, monkeypatch):
    monkeypatch.setenv("DRACO_SECRET", "hunter2")
    with pytest.raises(ValueError, match="needs at least 16") as refusal:
        job(tmp_path)
    assert "hunter2" not in str(refusal.value)
