"""The start-up script under bash, with the programs that need a real instance replaced by recorders."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from torch.distributed.elastic.utils import macros
from torch.distributed.run import parse_args

from lightning_draco.cli.ec2.job import Job
from lightning_draco.cli.ec2.startup import startup_script
from lightning_draco.cli.ec2.storage import Storage

pytestmark = pytest.mark.skipif(sys.platform != "linux" or not shutil.which("bash"), reason="needs Linux and bash")

ARGUMENTS = ("two words", "it's", '"quoted"', "$(touch injected)", "`id`", "$$ ${local_rank}", "a\nb", "", "--", "--n")

PROGRAMS = {
    "shutdown": 'echo "$*" > "$RECORDS/shutdown"',
    "ip": "echo '2: ens5    inet 10.0.0.7/20 brd 10.0.15.255 scope global ens5'",
    "python3": 'mkdir -p venv/bin; cp "$(dirname "$0")/python" venv/bin/',
    "python": """
        case $2 in
            pip) echo "${*:3}" >> "$RECORDS/pip" ;;
            torch.distributed.run) printf '%s\\0' "${@:3}" > "$RECORDS/torchrun"; exit "$STATUS" ;;
            *) [[ $3 == s3://* ]] && cp "$RECORDS/code.tar.gz" "$4" || echo "$4" > "$RECORDS/log" ;;
        esac""",
}


def boot(folder: Path, status: int = 0, **options) -> subprocess.CompletedProcess:
    (folder / "bin").mkdir()
    for name, body in PROGRAMS.items():
        (folder / "bin" / name).write_text(f"#!/bin/bash\n{body}\n")
        (folder / "bin" / name).chmod(0o755)
    with tarfile.open(folder / "code.tar.gz", "w:gz") as tar:
        tar.addfile(tarfile.TarInfo("source/my train.py"), io.BytesIO())
    (folder / "my train.py").touch()
    job = Job(name="digits", script=folder / "my train.py", source=folder, instance_type="c5.large", **options)
    script = startup_script(job, Storage("runs", "digits", "first"), region="eu-west-1", processes=2, head="10.0.0.5")
    path = f"{folder / 'bin'}{os.pathsep}{os.defpath}"
    assert shutil.which("shutdown", path=path) == str(folder / "bin" / "shutdown")
    environment = {"PATH": path, "DRACO_HOME": str(folder / "home"), "RECORDS": str(folder), "STATUS": str(status)}
    return subprocess.run(["bash", "-c", script], env=environment, capture_output=True, text=True, timeout=60)


def test_arguments_pass_through_the_shell_and_torchrun_as_text(tmp_path):
    result = boot(tmp_path, arguments=ARGUMENTS)

    assert result.returncode == 0, result.stdout
    options = parse_args((tmp_path / "torchrun").read_text().split("\0")[:-1])
    received = macros.substitute([options.training_script, *options.training_script_args], local_rank="0")
    assert received == ["./my train.py", *ARGUMENTS]
    assert not list(tmp_path.rglob("injected"))
    assert (options.rdzv_endpoint, options.local_addr) == ("10.0.0.5:29400", "10.0.0.7")
    assert "-r requirements.txt" in (tmp_path / "pip").read_text()


@pytest.mark.parametrize(("status", "keep_running"), [(0, False), (3, False), (3, True)])
def test_an_instance_saves_its_log_and_shuts_down_however_the_script_ends(tmp_path, status, keep_running):
    result = boot(tmp_path, status, keep_running=keep_running)

    assert result.returncode == status
    assert f"ended with status {status}" in result.stdout
    assert (tmp_path / "log").read_text().startswith("s3://runs/digits/logs/first/")
    assert (tmp_path / "shutdown").exists() != keep_running
