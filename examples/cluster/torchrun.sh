#!/bin/bash
# Run the same command on every host, from the folder that holds train.py:
#
#     ./torchrun.sh HEAD[:PORT] HOSTS RANKS_PER_HOST [arguments of train.py]
#
# HEAD is the name of one of the hosts, where they all meet. 2s + 1 hosts tolerate s faulty ones.
# JOIN_TIMEOUT (seconds) and MAX_RESTARTS may be set in the environment.

set -euo pipefail

if (($# < 3)); then
    echo "usage: $0 HEAD[:PORT] HOSTS RANKS_PER_HOST [arguments of train.py]" >&2
    exit 2
fi
head=$1 hosts=$2 ranks=$3
shift 3
[[ $head == *:* ]] || head=$head:29400
timeout=${JOIN_TIMEOUT:-600}

# The thread count changes a gradient's last bits, so it must not follow each host's number of cores.
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
# Restarted workers would otherwise read their dead predecessors' addresses from the rendezvous store.
export TORCH_DISABLE_SHARE_RDZV_TCP_STORE=1

status=0
trap 'kill "$agent" 2>/dev/null; wait "$agent"; exit 143' INT TERM
torchrun --nnodes="$hosts" --nproc-per-node="$ranks" --max-restarts="${MAX_RESTARTS:-3}" \
    --rdzv-backend=c10d --rdzv-endpoint="$head" --rdzv-id=draco \
    --rdzv-conf="join_timeout=$timeout,read_timeout=$timeout" \
    -- train.py "$@" &
agent=$!
wait "$agent" || status=$?

if ((status != 0)); then
    echo "torchrun failed on $(hostname). If the rendezvous timed out, a host never joined: check that this" \
        "command runs on all $hosts hosts, and that each can reach $head." >&2
fi
exit "$status"
