#!/bin/bash
# Run the same command on every host:
#
#     ./host.sh HOST,HOST,HOST RANKS_PER_HOST python train.py [arguments]
#
# It starts this host's ranks. One that fails is started again while the others train on.
# 2s + 1 hosts tolerate s faulty or lost ones. These may be set in the environment:
#
#     NODE_RANK       this host's place in the list, from 0 (default: found by its name or address)
#     MASTER_PORT     where the ranks first meet, on the first host (29400)
#     MAX_RESTARTS    for each rank (3)
#     FINISH_TIMEOUT  seconds that a rank may run on once the job has finished (1800)
#     STATE_FOLDER    where the hosts tell each other that they have ended (default: a hidden folder here)
#     DRACO_SECRET    needed if the Trainer's default_root_dir is a URL, or a folder that the hosts don't share

set -u

refuse() { echo "host.sh: $*" >&2 && exit 2; }
say() { echo "host.sh on $HOSTNAME: $*" >&2; }

(($# >= 3)) || refuse "usage: $0 HOST,HOST,HOST RANKS_PER_HOST COMMAND [ARGUMENT ...]"
list=$1 ranks=$2
shift 2
command=("$@")
IFS=, read -ra hosts <<<"$list"
[[ $list =~ ^[[:alnum:]._-]+(,[[:alnum:]._-]+)*$ ]] || refuse "'$list' is no list of hosts, such as node0,node1,node2."
[[ $ranks =~ ^[1-9][0-9]*$ ]] || refuse "RANKS_PER_HOST must be 1 or more, not '$ranks'."
command -v -- "$1" >/dev/null || refuse "There is no command '$1'. Give the whole command, such as: python train.py"

if [[ ! ${NODE_RANK:-} ]]; then
    names=" $HOSTNAME ${HOSTNAME%%.*} $(hostname -f 2>/dev/null) $(hostname -I 2>/dev/null) "
    for place in "${!hosts[@]}"; do
        [[ $names != *" ${hosts[place]} "* ]] || NODE_RANK=$place
    done
    [[ ${NODE_RANK:-} ]] || refuse "$HOSTNAME is not one of $list. Set NODE_RANK to its place in the list, from 0."
fi
: "${MASTER_PORT:=29400}" "${MAX_RESTARTS:=3}" "${FINISH_TIMEOUT:=1800}"
for name in NODE_RANK MASTER_PORT MAX_RESTARTS FINISH_TIMEOUT; do
    [[ ${!name} =~ ^(0|[1-9][0-9]*)$ ]] || refuse "$name must be a whole number, not '${!name}'."
done
((NODE_RANK < ${#hosts[@]})) || refuse "NODE_RANK is $NODE_RANK, but the ${#hosts[@]} hosts are counted from 0."

# torchrun's variables, so that a script written for torchrun runs unchanged.
export MASTER_ADDR=${hosts[0]} MASTER_PORT NODE_RANK GROUP_RANK=$NODE_RANK GROUP_WORLD_SIZE=${#hosts[@]}
export LOCAL_WORLD_SIZE=$ranks WORLD_SIZE=$((${#hosts[@]} * ranks)) TORCHELASTIC_RUN_ID=${TORCHELASTIC_RUN_ID:-draco}
# The thread count changes a gradient's last bits, so it must not follow each host's number of cores.
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1} PYTHONUNBUFFERED=1
[[ ! ${DRACO_SECRET:-} ]] || export DRACO_PEERS=${DRACO_PEERS:-$list}

# A rank that starts after the job's end would wait for a new job, so each host leaves word of how it ended.
state=${STATE_FOLDER:-.draco-hosts-$MASTER_ADDR-$MASTER_PORT}
mark() { mkdir -p -- "$state" && touch -- "$state/$1-$NODE_RANK"; }
most_have() {
    local file count=0
    for file in "$state/$1"-*; do
        [[ -e $state/started-$NODE_RANK && $file -nt $state/started-$NODE_RANK ]] && ((++count))
    done
    ((2 * count > ${#hosts[@]}))
}

# By local rank. `now` counts seconds, and `ended` is the time at which the job was seen to be over.
pids=() statuses=() restarts=() restarted=() due=()
now=0 ended='' patience=$FINISH_TIMEOUT result=0 stop=''

start() {
    LOCAL_RANK=$1 RANK=$((NODE_RANK * ranks + $1)) setsid -- "${command[@]}" &
    pids[$1]=$!
}

# Such a rank may have come too late to find the job.
is_newcomer() { [[ ${restarted[$1]:-} ]] && ((ended - restarted[$1] < 300)); }

watch_over() {
    local rank=$1 pid=${pids[$1]} status
    if kill -0 "$pid" 2>/dev/null; then
        [[ $ended ]] || return
        ((now - ended > patience)) || { ((now - ended > 30)) && is_newcomer "$rank"; } || return
        say "the job ended $((now - ended)) s ago, so local rank $rank is killed."
        kill -KILL "$pid"
        wait "$pid" 2>/dev/null
    else
        wait "$pid"
        status=$?
        if ((status == 0)); then
            ended=${ended:-$now}
            mark finished
        else
            # The pause shows whether the other ranks are ending too.
            statuses[rank]=$status due[rank]=$((now + 5))
        fi
    fi
    kill -KILL -- "-$pid" 2>/dev/null # its loader's workers
    unset "pids[rank]"
}

restart_or_give_up() {
    local rank=$1 status=${statuses[$1]}
    unset "due[rank]"
    if [[ $ended ]]; then
        is_newcomer "$rank" || result=$status
    elif ((${restarts[rank]:-0} < MAX_RESTARTS)); then
        restarts[rank]=$((${restarts[rank]:-0} + 1)) restarted[rank]=$now
        say "local rank $rank ended with status $status. Restart ${restarts[rank]} of $MAX_RESTARTS."
        start "$rank"
    else
        say "local rank $rank ended with status $status, and stays out. If the ranks never met, check that this" \
            "command runs on all of $list, and that each can reach $MASTER_ADDR:$MASTER_PORT."
        result=$status
    fi
}

trap 'stop=asked' INT TERM HUP
rm -f -- "$state/finished-$NODE_RANK" "$state/failed-$NODE_RANK"
mark started
for ((rank = 0; rank < ranks; rank++)); do start "$rank"; done

while ((${#pids[@]} + ${#due[@]})); do
    sleep 1
    ((++now))
    if [[ $stop == asked ]]; then
        stop=passed_on ended=$now patience=30 due=()
        kill -TERM "${pids[@]}" 2>/dev/null
    elif [[ ! $ended ]] && most_have finished; then
        ended=$now
    elif [[ ! $ended ]] && most_have failed; then
        say "most hosts have given up, so the job has failed."
        ended=$now patience=30 result=1
    fi
    for rank in "${!pids[@]}"; do watch_over "$rank"; done
    for rank in "${!due[@]}"; do
        if [[ $ended ]] || ((now >= due[rank])); then restart_or_give_up "$rank"; fi
    done
done

[[ $ended ]] || mark failed
[[ ! $stop ]] || exit 143
exit "$result"
