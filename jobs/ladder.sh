#!/usr/bin/env bash
# The ABC flow at falling tails, then its convergence table and figures.
# Usage: [TAILS="1e-2 1e-3"] [MODES="129 257"] jobs/ladder.sh FOLDER [options of parhalf run]
set -euo pipefail
# shellcheck source=common.sh
source "$(dirname "$0")/common.sh"
folder=${1:?"usage: $0 FOLDER [options of parhalf run]"}
shift

# With MODES it climbs in fixed boxes instead. The tasks of an array are all one size, so rungs
# that need the same ranks share one.
rungs=() jobs=() key=${MODES:+domain.modes}
for rung in ${MODES:-${TAILS:-1e-1 3e-2 1e-2 3e-3 1e-3 3e-4 1e-4}}; do
  modes=$rung
  # To t = 1, a set holds about as many modes as a box of this size.
  [[ $key ]] || modes=$(awk "BEGIN { print int(-85 * log($rung)) }")
  ranks=$(ranks_for "$modes")
  rungs[ranks]+=${rungs[ranks]:+$'\n'}$rung
done
for ranks in "${!rungs[@]}"; do
  # The coarse full field is for the check against characteristics.
  id=$(submit_array "$folder" "$ranks" "${key:-solver.tail}" "${rungs[ranks]}" abc \
    --set 'output.marginals=["xy", "xyz"]' --set 'output.points=[256, 256, 16]' "$@")
  jobs+=("$id")
done
submit_figures ladder "$folder" "${jobs[@]}"
