# shellcheck shell=bash
# What the job scripts share. Slurm runs a copy of a script, so PARHALF_JOBS says where they live.

PARHALF_JOBS=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
export PARHALF_JOBS
# shellcheck source=site.sh
source "${PARHALF_SITE:-$PARHALF_JOBS/site.sh}"
load_environment

# persist COMMAND...: a busy controller drops calls, so try for a quarter of a minute.
persist() {
  local pause
  for pause in 1 2 4 8; do
    "$@" && return
    sleep "$pause"
  done
  "$@"
}

# submit SBATCH_ARGUMENT...: with the site's options. Prints the job's id.
submit() {
  local id
  id=$(sbatch --parsable --export=ALL --time="$TIME_LIMIT" \
    ${ACCOUNT:+--account="$ACCOUNT"} ${PARTITION:+--partition="$PARTITION"} "$@") || return
  echo "${id%%;*}"
}

# ranks_for MODES: a power of two that leaves each rank at most four million stored modes.
ranks_for() {
  local ranks=2
  while ((ranks << 23 < ($1 - 1) ** 3)); do ranks=$((2 * ranks)); done
  echo $((ranks < MAX_RANKS ? ranks : MAX_RANKS))
}

# memory_for RANKS RUN_ARGUMENT...: megabytes a rank, with a margin. It refuses a bad case too.
# A run whose modes grow gets what solver.max_modes needs, up to the site's GROWTH_MEMORY.
memory_for() {
  local ranks=$1 arguments=() report
  shift
  while (($#)) && [[ $1 != -- ]]; do
    case $1 in
      -o | --output | --wall-time) shift ;;
      -o* | --output=* | --wall-time=* | --overwrite) ;;
      *) arguments+=("$1") ;;
    esac
    shift
  done
  report=$(parhalf check --ranks "$ranks" "${arguments[@]}") || return
  awk -v room="${GROWTH_MEMORY:-2000}" '
    /^memory:/ { first = 1300 * $7 + 200 }
    /^growth:/ { last = $2 == "up" && 1100 * $4 + 200 < room ? 1100 * $4 + 200 : room }
    END { printf "%d\n", (first > last ? first : last) }' <<<"$report"
}

# submit_array FOLDER RANKS KEY "VALUE..." RUN_ARGUMENT...: a task for each value of the key.
submit_array() {
  local folder=$1 ranks=$2 key=$3 values value memory most=0
  read -ra values <<<"$4"
  shift 4
  for value in "${values[@]}"; do
    memory=$(memory_for "$ranks" --set "$key=$value" "$@") || return
    most=$((memory > most ? memory : most))
  done
  mkdir -p "$folder"
  STUDY_FOLDER=$folder STUDY_KEY=$key STUDY_VALUES=${values[*]} submit \
    --array="0-$((${#values[@]} - 1))" --ntasks="$ranks" --mem-per-cpu="${most}M" \
    --signal="B:USR1@$((MARGIN / 2))" --output="$folder/slurm-%A_%a.out" \
    "$PARHALF_JOBS/run.sbatch" "$@"
}

# submit_figures STUDY FOLDER JOB_ID...: once those jobs have ended, however they did.
submit_figures() {
  local study=$1 folder=$2 after id
  shift 2
  after=$(printf ':%s' "$@")
  id=$(submit --dependency="afterany$after" --output="$folder/slurm-%j.out" \
    "$PARHALF_JOBS/figures.sbatch" "$study" "$folder") || return
  echo "Submitted jobs $*. Job $id will then put the figures in $folder."
}
