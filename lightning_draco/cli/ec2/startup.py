"""The shell script that each instance runs at its first boot."""

import shlex

from lightning_draco.cli.ec2.job import Job
from lightning_draco.cli.ec2.storage import Storage

MAX_USER_DATA_BYTES = 16 * 1024
RENDEZVOUS_PORT = 29400

_PRELUDE = """\
set -euo pipefail
export HOME=${HOME:-/root}
home=${DRACO_HOME:-/opt/draco}
mkdir -p "$home"
cd "$home"
exec > >(tee -a node.log) 2>&1

copy() {
    "$python" -c '
import shutil, sys, fsspec
with fsspec.open(sys.argv[1], "rb") as source, fsspec.open(sys.argv[2], "wb") as target:
    shutil.copyfileobj(source, target)' "$@"
}
save_log() { copy "$home/node.log" "$logs/$(hostname).log"; }
retry() { "$@" || { sleep 10; "$@"; } || { sleep 60; "$@"; }; }
finish() {
    echo "draco-ec2: ended with status $?"
    set +e
    [[ -z ${saver:-} ]] || { kill "$saver"; wait "$saver"; }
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
    done
) &
saver=$!

# Host names need not resolve in a VPC, so the nodes meet by the address of their first interface.
read -r _ interface _ address _ < <(ip -o -4 address show scope global)
address=${address%/*}
export GLOO_SOCKET_IFNAME=$interface
# Restarted workers would otherwise read their dead predecessors' addresses from the rendezvous store.
export TORCH_DISABLE_SHARE_RDZV_TCP_STORE=1
export PYTHONPATH=$home/packages${PYTHONPATH:+:$PYTHONPATH} PYTHONUNBUFFERED=1
ulimit -n "$(ulimit -Hn)" || true
cd source
"""


def startup_script(job: Job, storage: Storage, *, region: str, processes: int, head: str | None) -> str:
    """Return an instance's user data.

    Args:
        job: What to run.
        storage: Where the code, the logs and the output are.
        region: The region of the cluster.
        processes: The number of ranks on each instance.
        head: The address of the instance that hosts the rendezvous, or ``None`` for that instance itself.

    Raises:
        ValueError: If EC2 would refuse the script for its size.
    """
    settings = {
        "code": storage.code_url,
        "logs": storage.logs_url,
        "python": job.python or "",
        "head": head or "",
        "keep_running": "1" if job.keep_running else "",
        "export AWS_DEFAULT_REGION": region,
        "export DRACO_OUTPUT": storage.output_url,
    }
    options = [
        f"--nnodes={job.nodes}",
        f"--nproc-per-node={processes}",
        f"--max-restarts={job.max_restarts}",
        "--rdzv-backend=c10d",
        f"--rdzv-id={job.name}",
        # `read_timeout` is how long a node waits for the head, which may still be installing.
        f"--rdzv-conf=is_host={int(head is None)},join_timeout={job.join_timeout},read_timeout={job.join_timeout}",
    ]
    # torchrun reads each argument as a `string.Template`, in which "$$" stands for "$".
    command = [word.replace("$", "$$") for word in (f"./{job.script_in_source}", *job.arguments)]
    script = (
        "#!/bin/bash\n"
        + "".join(f"{name}={shlex.quote(value)}\n" for name, value in settings.items())
        + _PRELUDE
        + f'"$python" -m torch.distributed.run {shlex.join(options)} \\\n'
        + f'    --local-addr="$address" --rdzv-endpoint="${{head:-$address}}:{RENDEZVOUS_PORT}" \\\n'
        + f"    -- {shlex.join(command)}\n"
    )
    size = len(script.encode())
    if size > MAX_USER_DATA_BYTES:
        raise ValueError(
            f"The script's arguments make the start-up script {size} bytes long, and EC2 takes "
            f"{MAX_USER_DATA_BYTES}. Put the long ones in a file beside the script."
        )
    return script
