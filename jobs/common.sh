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

# report_for RANKS RUN_ARGUMENT...: what `parhalf check` says of a run. It refuses a bad case.
report_for() {
  local ranks=$1 arguments=()
  shift
  while (($#)) && [[ $1 != -- ]]; do
    case $1 in
      -o | --output | --wall-time) shift ;;
      -o* | --output=* | --wall-time=* | --overwrite) ;;
      *) arguments+=("$1") ;;
    esac
    shift
  done
  parhalf check --ranks "$ranks" "${arguments[@]}"
}

# ranks_to_suit RUN_ARGUMENT...: a power of two, by the forecast of the time and the memory on one.
ranks_to_suit() {
  local report
  report=$(report_for 1 "$@") || return
  awk -v room="${GROWTH_MEMORY:-2000}" -v most="$MAX_RANKS" '
    /^memory:/ { by_memory = 1300 * $7 / room }
    /^time:/ && match($0, /[0-9.]+ (minutes|hours|days)/) {
      split(substr($0, RSTART, RLENGTH), words)
      by_time = words[1] * (words[2] == "days" ? 24 : words[2] == "hours" ? 1 : 1 / 60)
    }
    END {
      for (ranks = 2; ranks < by_memory || ranks < by_time; ) ranks *= 2
      print (ranks < most ? ranks : most)
    }' <<<"$report"
}

# memory_for RANKS RUN_ARGUMENT...: megabytes a rank, with a margin. It refuses a bad case too.
# A run whose modes grow gets what solver.max_modes needs, up to the site's GROWTH_MEMORY.
memory_for() {
  local report
  report=$(report_for "$@") || return
  awk -v room="${GROWTH_MEMORY:-2000}" '
    /^memory:/ { first = 1300 * $7 + 200 }
    /^growth:/ { last = $2 == "up" && 1100 * $4 + 200 < room ? 1100 * $4 + 200 : room }
    END { printf "%d\n", (first > last ? first : last) }' <<<"$report"
}

# submit_array FOLDER RANKS KEY VALUES RUN_ARGUMENT...: a task for each line of VALUES.
submit_array() {
  local folder=$1 ranks=$2 key=$3 lines=$4 values value memory most=0
  mapfile -t values <<<"$lines"
  shift 4
  for value in "${values[@]}"; do
    memory=$(memory_for "$ranks" --set "$key=$value" "$@") || return
    most=$((memory > most ? memory : most))
  done
  mkdir -p "$folder"
  STUDY_FOLDER=$folder STUDY_KEY=$key STUDY_VALUES=$lines submit \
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

# submit_sweep STUDY CASE FOLDER KEY VALUE... RUN_ARGUMENT...: an array for each count of ranks.
submit_sweep() {
  local study=$1 case=$2 folder=$3 key=$4 values=() groups=() jobs=() value ranks id
  local -A taken=()
  shift 4
  while (($#)) && [[ $1 != --* ]]; do values+=("$1") && shift; done
  for value in "${values[@]}"; do
    if [[ ${taken[$(folder_for "$key" "$value")]:-} ]]; then
      echo "Two values would share the folder $(folder_for "$key" "$value"). Drop one." >&2
      return 2
    fi
    taken[$(folder_for "$key" "$value")]=1
    ranks=$(ranks_to_suit "$case" --set "$key=$value" "$@") || return
    ranks=${RANKS:-$ranks}
    groups[ranks]+=${groups[ranks]:+$'\n'}$value
  done
  for ranks in "${!groups[@]}"; do
    id=$(submit_array "$folder" "$ranks" "$key" "${groups[ranks]}" "$case" "$@") || return
    jobs+=("$id")
  done
  submit_figures "$study" "$folder" "${jobs[@]}"
}

# folder_for KEY VALUE: the name of a task's folder. What no name should hold is written in hex.
folder_for() {
  local LC_ALL=C name=${1##*.}-$2 letter n
  for ((n = 0; n < ${#name}; n++)); do
    letter=${name:n:1}
    if [[ $letter == [A-Za-z0-9._+-] ]]; then printf %s "$letter"; else printf _%02X "'$letter"; fi
  done
}
