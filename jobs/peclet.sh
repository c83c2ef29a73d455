#!/usr/bin/env bash
# A scalar in the classical ABC flow at rising Peclet numbers, then the figures of its mixing.
# Usage: [PECLET="10 20"] [RANKS=64] jobs/peclet.sh FOLDER [options of parhalf run]
set -euo pipefail
# shellcheck source=common.sh
source "$(dirname "$0")/common.sh"
folder=${1:?"usage: $0 FOLDER [options of parhalf run]"}
shift
diffusivities=()
for peclet in ${PECLET:-10 20 50 100 200 500 1000}; do
  diffusivities+=("$(LC_ALL=C awk -v peclet="$peclet" 'BEGIN { printf "%.12g", 1 / peclet }')")
done
submit_sweep peclet abc-mixing "$folder" flow.diffusivity "${diffusivities[@]}" "$@"
