#!/usr/bin/env bash
# The last job of a study: tables and figures from the runs that are complete.
#SBATCH --job-name=parhalf-figures
#SBATCH --ntasks=1
#SBATCH --mem=2G
set -euo pipefail
# shellcheck source=common.sh
source "$PARHALF_JOBS/common.sh"
study=$1 folder=$2 scripts=$PARHALF_JOBS/../postprocess

runs=()
while read -r result; do
  if [[ $(parhalf info "$result") == *"status: complete"* ]]; then
    runs+=("$(dirname "$result")")
  else
    echo "$result is not complete, and is left out."
  fi
done < <(find "$folder" -name result.h5 | sort --version-sort)
((${#runs[@]})) || { echo "No run in $folder is complete." >&2 && exit 1; }

case $study in
  scaling)
    python "$scripts/scaling.py" "${runs[@]}" -o "$folder/scaling.png" | tee "$folder/scaling.md"
    ;;
  peclet)
    python "$scripts/peclet.py" "${runs[@]}" -o "$folder/peclet.png" | tee "$folder/peclet.md"
    ;;
  sweep)
    parhalf export "${runs[@]}" -o "$folder/table.csv"
    parhalf plot "${runs[@]}" -o "$folder/plot.png"
    ;;
  ladder)
    parhalf plot "${runs[@]}" -o "$folder/marginals.png"
    python "$scripts/invariants.py" "${runs[@]}" -o "$folder/invariants.png"
    python "$scripts/compare.py" "${runs[@]}" -o "$folder/differences.png" | tee "$folder/differences.md"
    python "$scripts/convergence.py" "${runs[@]}" -o "$folder/convergence.png" |
      tee "$folder/convergence.md"
    ;;
esac
