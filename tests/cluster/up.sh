# shellcheck shell=bash
# Source this file to start what tests/cluster needs: a SLURM cluster of 4 nodes, and 3 hosts for torchrun.
# DRACO_TEST_TOOLS names the folder with `slurm-local` and `hosts-local`. down.sh removes it all.

draco_cluster_up() {
    local exports
    : "${DRACO_TEST_TOOLS:?must name the folder with slurm-local and hosts-local}"
    HOSTS_LOCAL_NAME=draco "$DRACO_TEST_TOOLS/hosts-local" up 3 || return
    exports=$("$DRACO_TEST_TOOLS/slurm-local" up 4) || return
    eval "$exports"
    export DRACO_TEST_TOOLS
}

draco_cluster_up
