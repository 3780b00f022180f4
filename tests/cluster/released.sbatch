#!/bin/bash
# Submit from the folder that holds train.py, with your Python environment active:
#
#     sbatch train.sbatch [arguments of train.py]
#
# 2s + 1 nodes tolerate s faulty ones.
#SBATCH --job-name=draco
#SBATCH --nodes=3
#SBATCH --ntasks-per-node=2
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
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

set -euo pipefail

# The thread count changes a gradient's last bits, so it must not follow each node's number of cores.
export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}
export PYTHONUNBUFFERED=1

# A requeued job keeps its id, and so finds its checkpoint. A later --output takes this one's place.
srun --kill-on-bad-exit=1 python train.py --output "results/$SLURM_JOB_ID" "$@"
