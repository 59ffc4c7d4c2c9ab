#!/bin/bash
# The job that holds the scheduler and the command. Submit it from this folder, with arc2lake's environment active:
#   sbatch arc2lake.sbatch --jobs 4 --cores 24 -- run /data/q09 --cbv /data/cbv --lake /data/lake.zarr
# If Slurm requeues it, it resumes.
#SBATCH --job-name=arc2lake
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=02:00:00
#SBATCH --requeue
set -euo pipefail

# Before any worker is asked for, so that none sits waiting. A node of another kind compiles its own, once.
arc2lake compile || true

# The workers' jobs must not inherit this job's request.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU SLURM_CPUS_PER_TASK
exec python "$SLURM_SUBMIT_DIR/run_on_slurm.py" "$@"
