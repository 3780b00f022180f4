#!/bin/bash
# Submit from the folder that holds train.py, with your Python environment active:
#
#     sbatch train.sbatch [arguments of train.py]
#
# 2s + 1 nodes tolerate s faulty or lost ones. A node whose ranks fail is started again while the others train on.
# MAX_RESTARTS (for each node) and FINISH_TIMEOUT (seconds that a node may run on once the job has finished) may be set
# in the environment. So must DRACO_SECRET be, if --output is a URL.
#SBATCH --job-name=draco
#SBATCH --nodes=3
#SBATCH --ntasks-per-node=2
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#
# The job outlives a node that goes down.
#SBATCH --no-kill
#
# Two minutes before the time limit, the ranks write a checkpoint and requeue the job.
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
#
# To train on GPUs, one for each task, remove one "#":
##SBATCH --gpus-per-node=2
#
# To leave out a host that the log has named, put its name here and remove one "#":
##SBATCH --exclude=node1

set -u

# A requeued job keeps its id, and so finds its checkpoint. A later --output takes this one's place.
command=(python train.py --output "results/$SLURM_JOB_ID" "$@")

say() { echo "train.sbatch: $*" >&2; }

: "${MAX_RESTARTS:=3}" "${FINISH_TIMEOUT:=1800}"
for name in MAX_RESTARTS FINISH_TIMEOUT; do
    [[ ${!name} =~ ^(0|[1-9][0-9]*)$ ]] || { say "$name must be a whole number, not '${!name}'." && exit 2; }
done
mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
tasks=$SLURM_NTASKS_PER_NODE cpus=${SLURM_CPUS_PER_TASK:-1}

# The thread count changes a gradient's last bits, so it must not follow each node's number of cores.
export OMP_NUM_THREADS=$cpus PYTHONUNBUFFERED=1 MASTER_ADDR=${nodes[0]}
if [[ ${DRACO_SECRET:-} && ! ${DRACO_PEERS:-} ]]; then
    # Each rank adds its local rank to the port, so jobs that share a node need some room.
    peers=("${nodes[@]/%/:$((25000 + SLURM_JOB_ID % 200 * 32))}")
    DRACO_PEERS=$(IFS=, && echo "${peers[*]}")
    export DRACO_PEERS
fi

# Runs on a node, once for each rank: task PLACE_OF_NODE NUMBER_OF_NODES COMMAND...
task() {
    # A step numbers its own tasks from 0, and Lightning needs their numbers in the whole job.
    export SLURM_NODEID=$1 SLURM_PROCID=$(($1 * SLURM_NTASKS + SLURM_LOCALID)) SLURM_NTASKS_PER_NODE=$SLURM_NTASKS
    export SLURM_NNODES=$2 SLURM_NTASKS=$(($2 * SLURM_NTASKS))
    local pid status stopped=''
    trap 'kill -USR1 "$pid"' USR1
    trap 'stopped=1; kill -TERM "$pid"' TERM
    trap 'stopped=1; kill -INT "$pid"' INT
    (trap - INT && exec "${@:3}") &
    pid=$!
    while kill -0 "$pid" 2>/dev/null; do wait "$pid" 2>/dev/null; done
    wait "$pid" && return
    status=$?
    [[ ! $stopped ]] || return 143
    echo "train.sbatch: rank $SLURM_PROCID on $SLURMD_NODENAME ended with status $status." >&2
    # srun's --kill-on-bad-exit would send the node's other ranks SIGTERM, which asks the whole job to stop.
    scancel --signal=KILL "$SLURM_JOB_ID.$SLURM_STEP_ID"
    return "$status"
}

# By the node's place. `now` counts seconds, and `ended` is the time at which most nodes had finished.
steps=() restarts=() restarted=() due=()
now=0 ended='' finished=0 failed=0 result=0

# Each node has a step of its own, which can end and start again alone.
start() {
    # From Slurm 22.05 to 23.11, srun doesn't inherit --cpus-per-task.
    # Once the job has lost a node, SLURM no longer frees the cores of a step that ends, hence --overlap.
    srun --nodes=1 --nodelist="${nodes[$1]}" --ntasks="$tasks" --cpus-per-task="$cpus" \
        --overlap --kill-on-bad-exit=0 --wait="$FINISH_TIMEOUT" \
        bash -c "$(declare -f task); task \"\$@\"" task "$1" "${#nodes[@]}" "${command[@]}" &
    steps[$1]=$!
}

# Such a node may have come too late to find the job, and would wait for a new one.
is_newcomer() { [[ ${restarted[$1]:-} ]] && ((ended - restarted[$1] < 300)); }

# srun ends with status 0 when its node goes down, so only SLURM can tell that from a node that has finished.
is_taken_out() {
    local left
    left=$(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%N) && [[ $left ]] || return
    ! scontrol show hostnames "$left" | grep -qxF "${nodes[$1]}"
}

watch_over() {
    local node=$1
    if kill -0 "${steps[node]}" 2>/dev/null; then
        [[ $ended ]] || return
        ((now - ended > FINISH_TIMEOUT)) || { ((now - ended > 30)) && is_newcomer "$node"; } || return
        say "the job finished $((now - ended)) s ago, so ${nodes[node]} is not waited for."
    elif is_taken_out "$node"; then
        say "SLURM has taken ${nodes[node]} out of the job, so it stays out."
        ((++failed))
    else
        wait "${steps[node]}"
        case $? in
            0) ((++finished)) ;;
            143) ((++failed)) ;; # it was told to stop
            *) due[node]=$((now + 5)) ;; # the pause shows whether the other nodes are ending too
        esac
    fi
    unset "steps[node]"
}

restart_or_give_up() {
    local node=$1
    unset "due[node]"
    if [[ $ended ]]; then
        is_newcomer "$node" || { say "${nodes[node]} failed at the job's end." && result=1; }
    elif ((${restarts[node]:-0} < MAX_RESTARTS)); then
        restarts[node]=$((${restarts[node]:-0} + 1)) restarted[node]=$now
        say "${nodes[node]} failed. Restart ${restarts[node]} of $MAX_RESTARTS."
        start "$node"
    else
        say "${nodes[node]} failed, and stays out."
        ((++failed))
    fi
}

for node in "${!nodes[@]}"; do start "$node"; done

# When this script ends, SLURM ends the steps that are left.
while ((${#steps[@]} + ${#due[@]})); do
    sleep 1
    ((++now))
    for node in "${!steps[@]}"; do watch_over "$node"; done
    ((2 * finished <= ${#nodes[@]})) || ended=${ended:-$now}
    for node in "${!due[@]}"; do
        if [[ $ended ]] || ((now >= due[node])); then restart_or_give_up "$node"; fi
    done
    ((2 * failed <= ${#nodes[@]})) || { say "most nodes are out, so the job has failed." && exit 1; }
done
((finished > 0)) || exit 1
exit "$result"
