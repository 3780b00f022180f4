"""The shell script that each instance runs at its first boot."""

import shlex

from lightning_draco.cli.ec2.aws import CREDENTIAL_PATIENCE
from lightning_draco.cli.ec2.job import Job
from lightning_draco.cli.ec2.storage import Storage

MAX_USER_DATA_BYTES = 16 * 1024

_PRELUDE = """\
set -euo pipefail
export HOME=${HOME:-/root}
home=${DRACO_HOME:-/opt/draco}
export STATE_FOLDER=$home/state
mkdir -p "$STATE_FOLDER"
cd "$home"
exec > >(tee -a node.log) 2>&1

copy() {
    "$python" -c '
import shutil, sys, fsspec
with fsspec.open(sys.argv[1], "rb") as source, fsspec.open(sys.argv[2], "wb") as target:
    shutil.copyfileobj(source, target)' "$@"
}
save_log() { copy "$home/node.log" "$logs/$(hostname).log"; }
# The instances learn of each other's start and end from empty files, which this copies both ways.
share_state() {
    "$python" -c '
import os, pathlib, re, sys, fsspec
s3, remote = fsspec.core.url_to_fs(sys.argv[1])
ours, theirs = set(os.listdir(sys.argv[2])), set(map(os.path.basename, s3.find(remote)))
for name in ours - theirs:
    s3.pipe_file(f"{remote}/{name}", b"")
for name in filter(re.compile("[a-z]+-[0-9]+").fullmatch, theirs - ours):
    pathlib.Path(sys.argv[2], name).touch()' "$logs/state" "$STATE_FOLDER"
}
await() {
    local deadline=$((SECONDS + join_timeout))
    until "${@:2}"; do
        ((SECONDS < deadline)) || { echo "draco-ec2: gave up after $join_timeout s of waiting for $1"; exit 1; }
        sleep 5
    done
}
all_ready() {
    local place
    share_state || return
    if compgen -G "$STATE_FOLDER/failed-*" >/dev/null; then
        echo "draco-ec2: another instance has failed; see its log"
        exit 1
    fi
    for place in "${!addresses[@]}"; do [[ -e $STATE_FOLDER/ready-$place ]] || return; done
}
retry() { "$@" || { sleep 10; "$@"; } || { sleep 60; "$@"; }; }
finish() {
    echo "draco-ec2: ended with status $?"
    set +e
    [[ -z ${saver:-} ]] || { kill "$saver"; wait "$saver"; }
    if [[ ${NODE_RANK:-} ]]; then
        [[ -e $STATE_FOLDER/started-$NODE_RANK ]] || touch "$STATE_FOLDER/failed-$NODE_RANK"
        share_state
    fi
    save_log
    [[ $keep_running ]] || shutdown -h now
}
trap finish EXIT

if [[ ! $python ]]; then
    python=$home/venv/bin/python
    install=1
    if ! python3 -m venv venv; then
        retry apt-get update
        retry apt-get -o DPkg::Lock::Timeout=300 install -y python3-venv
        python3 -m venv --clear venv
    fi
    # s3fs comes first, so that the log of a failed installation reaches S3.
    retry "$python" -m pip install --quiet s3fs
fi

# Host names need not resolve in a VPC, so the nodes meet by the address of their first interface.
read -r _ interface _ address _ < <(ip -o -4 address show scope global)
export GLOO_SOCKET_IFNAME=$interface
# `draco-ec2 up` writes the roster once all instances are running.
(umask 077 && touch roster)
await "$roster" copy "$roster" roster 2>roster.log
read -r hosts DRACO_SECRET <roster
export DRACO_SECRET
IFS=, read -ra addresses <<<"$hosts"
for place in "${!addresses[@]}"; do
    [[ ${addresses[place]} != "${address%/*}" ]] || export NODE_RANK=$place
done
[[ ${NODE_RANK:-} ]] || { echo "draco-ec2: $address is not one of the cluster's addresses, $hosts"; exit 1; }

retry copy "$code" code.tar.gz
tar -xzf code.tar.gz --no-same-owner
[[ ! ${install:-} ]] || retry "$python" -m pip install --progress-bar off -r requirements.txt
(
    # The trap lets an upload end first, so that it can't overwrite the final log.
    trap 'kill $! 2>/dev/null || true; exit' TERM
    while true; do
        sleep 30 &
        wait $!
        save_log || true
        share_state || true
    done
) &
saver=$!

touch "$STATE_FOLDER/ready-$NODE_RANK"
await "the other instances to install their packages (--join-timeout)" all_ready

export PYTHONPATH=$home/packages${PYTHONPATH:+:$PYTHONPATH}
ulimit -n "$(ulimit -Hn)" || true
cd source
"""


def startup_script(job: Job, storage: Storage, *, region: str, processes: int) -> str:
    """Return the instances' user data.

    Args:
        job: What to run.
        storage: Where the code, the logs and the output are.
        region: The region of the cluster.
        processes: The number of ranks on each instance.

    Raises:
        ValueError: If EC2 would refuse the script for its size.
    """
    settings = {
        "code": storage.code_url,
        "logs": storage.logs_url,
        "python": job.python or "",
        "roster": storage.roster_url,
        "join_timeout": job.join_timeout,
        "keep_running": "1" if job.keep_running else "",
        "export AWS_DEFAULT_REGION": region,
        "export DRACO_OUTPUT": storage.output_url,
        "export MAX_RESTARTS": job.max_restarts,
        "export FINISH_TIMEOUT": job.finish_timeout,
        "export TORCHELASTIC_RUN_ID": job.name,
        **{f"export {name}": value for name, value in CREDENTIAL_PATIENCE.items()},
    }
    command = shlex.join([f"./{job.script_in_source}", *job.arguments])
    # As under torchrun, a rank that has an instance to itself uses all its cores.
    threads = "env -u OMP_NUM_THREADS " if processes == 1 else ""
    script = (
        "#!/bin/bash\n"
        + "".join(f"{name}={shlex.quote(str(value))}\n" for name, value in settings.items())
        + _PRELUDE
        + f'bash "$home/packages/lightning_draco/cli/ec2/host.sh" "$hosts" {processes} \\\n'
        + f'    {threads}"$python" {command}\n'
    )
    size = len(script.encode())
    if size > MAX_USER_DATA_BYTES:
        raise ValueError(
            f"The script's arguments make the start-up script {size} bytes long, and EC2 takes "
            f"{MAX_USER_DATA_BYTES}. Put the long ones in a file beside the script."
        )
    return script
