#!/usr/bin/env bash
# One Slurm job on any number of GPUs and nodes. It saves and requeues itself before its time is up.
#
#   sbatch --gpus-per-node=4 --time=4:00:00 launch/slurm.sh train --config hybrid --workdir DIR
#   sbatch --nodes=2 --gpus-per-node=4 --time=4:00:00 launch/slurm.sh train ...
#
# Submit it with jaxsz on the PATH. The tasks on a node, by default one, divide all its GPUs.
# JAXSZ_REQUEUES is the most times that the job requeues itself. If you give sbatch another
# --signal=TERM@SECONDS, set JAXSZ_WARNING_S to the same.
#
#SBATCH --job-name=jaxsz
#SBATCH --cpus-per-task=8
#SBATCH --requeue
#SBATCH --signal=TERM@120
#SBATCH --open-mode=append
set -euo pipefail

if [ -z "${SLURM_JOB_ID:-}" ] || { [ "${1:-}" != train ] && [ "${1:-}" != sweep ]; }; then
  echo "usage: sbatch [OPTION]... launch/slurm.sh train|sweep [ARGUMENT]..." >&2
  exit 2
fi
if ! command -v jaxsz >/dev/null; then
  echo "error: jaxsz is not on the PATH. Submit with: launch/local.sh sbatch ..." >&2
  exit 2
fi

nodes=${SLURM_JOB_NUM_NODES:-1}
tasks=${SLURM_NTASKS:-$((nodes * ${SLURM_NTASKS_PER_NODE:-1}))}
gpus=${SLURM_GPUS_ON_NODE:-0}
if [ "$gpus" -gt 0 ]; then
  if ((tasks % nodes || gpus * nodes % tasks)); then
    echo "error: $tasks task(s) cannot divide $nodes node(s) of $gpus GPU(s) evenly." \
      "Submit with --ntasks-per-node=1 or $gpus." >&2
    exit 2
  fi
  own=$((gpus * nodes / tasks))
  if [ "${SLURM_CPUS_PER_TASK:-$((2 * own))}" -lt $((2 * own)) ]; then
    echo "warning: $SLURM_CPUS_PER_TASK CPU(s) may not keep a task's $own GPU(s) busy." \
      "Submit with --cpus-per-task=$((4 * own))." >&2
  fi
fi

command=(jaxsz "$@")
if [ "$tasks" -gt 1 ]; then
  command+=(--distributed)
fi
job=$SLURM_JOB_ID
if [ -n "${SLURM_ARRAY_TASK_ID:-}" ]; then
  job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
fi
# Since Slurm 22.05, srun does not take this over from sbatch.
if [ -n "${SLURM_CPUS_PER_TASK:-}" ]; then
  export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
fi
export JAXSZ_WARNING_S=${JAXSZ_WARNING_S:-120}

# The job must outlast the tasks, and each task the others, while they save.
trap : TERM
status=0
srun --kill-on-bad-exit=0 "${command[@]}" || status=$?

# A job that is no longer running was cancelled, or Slurm is requeueing it already.
if [ "$status" -eq 143 ] && [ "$(squeue --noheader --format=%T --jobs="$job")" = RUNNING ]; then
  if [ "${SLURM_RESTART_COUNT:-0}" -lt "${JAXSZ_REQUEUES:-50}" ]; then
    scontrol requeue "$job"
  else
    echo "Job $job has been requeued ${SLURM_RESTART_COUNT:-0} time(s). Submit it again to go on." >&2
  fi
fi
exit "$status"
