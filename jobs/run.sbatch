#!/usr/bin/env bash
# One run, which requeues itself until it is complete. Its arguments are those of `parhalf run`.
# Submit it with jobs/submit.sh, or from the checkout: sbatch -n 16 jobs/run.sbatch abc
#SBATCH --job-name=parhalf
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@30
set -uo pipefail
# shellcheck source=common.sh
source "${PARHALF_JOBS:-$SLURM_SUBMIT_DIR/jobs}/common.sh" || exit 2

job=$SLURM_JOB_ID options=()
if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
  job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID # The bare id can stand for the whole array.
fi
if [[ -n ${STUDY_KEY:-} ]]; then
  mapfile -t values <<<"$STUDY_VALUES"
  value=${values[SLURM_ARRAY_TASK_ID]}
  options+=(--set "$STUDY_KEY=$value" -o "$STUDY_FOLDER/$(folder_for "$STUDY_KEY" "$value")")
fi

# The solver's own wall time is the main guard: launchers pass signals on less surely.
if [[ $(persist squeue --noheader --jobs="$job" --format=%L) =~ ^(([0-9]+)-)?(([0-9]+):)?([0-9]+):([0-9]+)$ ]]; then
  part=("${BASH_REMATCH[@]}")
  left=$((((10#0${part[2]} * 24 + 10#0${part[4]}) * 60 + 10#${part[5]}) * 60 + 10#${part[6]}))
  options+=(--wall-time "$((left > MARGIN ? left - MARGIN : left / 2))s")
fi

# Otherwise Open MPI 4's mpirun follows SIGTERM with SIGKILL before a checkpoint is written. That of
# Open MPI 5 always does, so a job that is cancelled there goes on from its last regular checkpoint.
export OMPI_MCA_odls_base_sigkill_timeout=${OMPI_MCA_odls_base_sigkill_timeout:-10}
read -ra launcher <<<"$LAUNCHER"
warned=false ended=false
"${launcher[@]}" parhalf run "${options[@]}" "$@" &
solver=$!
trap 'warned=true; kill -USR1 "$solver"' USR1
trap 'ended=true' TERM # From scancel or preemption: Slurm has told the ranks, and decides what is next.
while kill -0 "$solver" 2>/dev/null; do wait "$solver"; done # A signal cuts a wait short.
wait "$solver"
status=$?

# A warning that comes while the ranks are still starting kills them, and loses nothing.
if ((status == 75)) || { $warned && ((status > 128)); }; then
  # Only an answer ends the chain. A job that was cancelled has had its SIGTERM as well.
  state=$(persist squeue --noheader --jobs="$job" --format=%T) || state=RUNNING
  if $ended || [[ $state != RUNNING ]]; then
    echo "Job $job was ended from outside, and does not requeue itself."
  elif ((${SLURM_RESTART_COUNT:-0} >= MAX_REQUEUES)); then
    echo "Job $job has been requeued $MAX_REQUEUES times. Submit it again to go on."
  else
    echo "Requeuing job $job."
    persist scontrol requeue "$job"
  fi
fi
exit "$status"
