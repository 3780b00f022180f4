#!/bin/bash
# Remove what up.sh started, or as much of it as exists.

: "${DRACO_TEST_TOOLS:?must name the folder with slurm-local and hosts-local}"
status=0
"$DRACO_TEST_TOOLS/slurm-local" down || status=$?
HOSTS_LOCAL_NAME=draco "$DRACO_TEST_TOOLS/hosts-local" down || status=$?
exit "$status"
