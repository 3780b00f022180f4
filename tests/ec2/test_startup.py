"""The start-up script under bash, with the programs that need a real instance replaced by recorders."""

import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from lightning_draco.cli import ec2
from lightning_draco.cli.ec2.job import Job
from lightning_draco.cli.ec2.startup import startup_script
from lightning_draco.cli.ec2.storage import Storage

pytestmark = pytest.mark.skipif(sys.platform != "linux" or not shutil.which("bash"), reason="needs Linux and bash")

ARGUMENTS = ("two words", "it's", '"quoted"', "$(touch injected)", "`id`", "$$ ${local_rank}", "a\nb", "", "--", "--n")
SECRET = "5ec7e7" * 8

PROGRAMS = {
    "shutdown": 'echo "$*" > "$RECORDS/shutdown"',
    "ip": "echo '2: ens5    inet 10.0.0.7/20 brd 10.0.15.255 scope global ens5'",
    "sleep": 'PATH=/usr/bin:/bin exec sleep "$(($1 * 20))e-3"',
    "python3": 'mkdir -p venv/bin; cp "$(dirname "$0")/python" venv/bin/',
    "python": """
        case $1:${3:-} in
            -m:*) echo "${*:3}" >> "$RECORDS/pip" ;;
            -c:*.roster) cp "$RECORDS/roster" "$4" ;;
            -c:*.tar.gz) cp "$RECORDS/code.tar.gz" "$4" ;;
            -c:*/state) cd "$4"; touch $OTHERS; ls > "$RECORDS/shared" ;;
            -c:*) echo "$4" > "$RECORDS/log" ;;
            *) printf '%s\\0' "$@" > "$RECORDS/arguments"; env >> "$RECORDS/rank-$RANK"; exit "$STATUS" ;;
        esac""",
}


def boot(folder: Path, status: int = 0, others: str = "ready-0 ready-2", **options) -> subprocess.CompletedProcess:
    (folder / "bin").mkdir()
    for name, body in PROGRAMS.items():
        (folder / "bin" / name).write_text(f"#!/bin/bash\n{body}\n")
        (folder / "bin" / name).chmod(0o755)
    with tarfile.open(folder / "code.tar.gz", "w:gz") as tar:
        tar.addfile(tarfile.TarInfo("source/my train.py"))
        tar.add(Path(ec2.__file__).with_name("host.sh"), "packages/lightning_draco/cli/ec2/host.sh")
    (folder / "roster").write_text(f"10.0.0.5,10.0.0.7,10.0.0.9 {SECRET}\n")
    (folder / "my train.py").touch()
    job = Job(name="digits", script=folder / "my train.py", source=folder, instance_type="c5.large", **options)
    script = startup_script(job, Storage("runs", "digits", "first"), region="eu-west-1", processes=2)
    path = f"{folder / 'bin'}{os.pathsep}{os.defpath}"
    assert shutil.which("shutdown", path=path) == str(folder / "bin" / "shutdown")
    environment = {"PATH": path, "DRACO_HOME": str(folder / "home"), "RECORDS": str(folder), "STATUS": str(status)}
    environment["OTHERS"] = others
    return subprocess.run(["bash", "-c", script], env=environment, capture_output=True, text=True, timeout=60)


def test_the_ranks_get_their_arguments_as_text_and_their_place_from_the_roster(tmp_path):
    result = boot(tmp_path, arguments=ARGUMENTS)

    assert result.returncode == 0, result.stdout
    assert (tmp_path / "arguments").read_text().split("\0")[:-1] == ["./my train.py", *ARGUMENTS]
    assert not list(tmp_path.rglob("injected"))
    assert "-r requirements.txt" in (tmp_path / "pip").read_text()
    assert sorted(path.name for path in tmp_path.glob("rank-*")) == ["rank-2", "rank-3"]
    assert set((tmp_path / "rank-3").read_text().splitlines()) >= {
        "MASTER_ADDR=10.0.0.5",
        "DRACO_PEERS=10.0.0.5,10.0.0.7,10.0.0.9",
        f"DRACO_SECRET={SECRET}",
        "AWS_METADATA_SERVICE_NUM_ATTEMPTS=5",
    }
    assert SECRET not in result.stdout
    assert (tmp_path / "home" / "roster").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    ("others", "reason"), [("ready-0", "gave up after 1 s"), ("ready-0 failed-2", "another instance has failed")]
)
def test_no_rank_starts_unless_all_instances_are_ready(tmp_path, others, reason):
    result = boot(tmp_path, others=others, join_timeout=1)

    assert result.returncode == 1
    assert reason in result.stdout
    assert not list(tmp_path.glob("rank-*"))
    assert "failed-1" in (tmp_path / "shared").read_text()
    assert (tmp_path / "shutdown").exists()


@pytest.mark.parametrize(("status", "keep_running"), [(0, False), (3, False), (3, True)])
def test_an_instance_saves_its_log_and_shuts_down_however_the_script_ends(tmp_path, status, keep_running):
    result = boot(tmp_path, status, keep_running=keep_running, max_restarts=1)

    assert result.returncode == status
    assert f"draco-ec2: ended with status {status}" in result.stdout
    assert (tmp_path / "rank-2").read_text().count("\nRANK=2\n") == (2 if status else 1)
    assert ("failed-1" if status else "finished-1") in (tmp_path / "shared").read_text()
    assert (tmp_path / "log").read_text().startswith("s3://runs/digits/logs/first/")
    assert (tmp_path / "shutdown").exists() != keep_running
