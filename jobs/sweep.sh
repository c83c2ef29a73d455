#!/usr/bin/env bash
# A case for each value of one key, then a picture and a table of them all.
# Usage: [RANKS=64] jobs/sweep.sh CASE FOLDER KEY VALUE... [options of parhalf run]
set -euo pipefail
# shellcheck source=common.sh
source "$(dirname "$0")/common.sh"
(($# > 3)) || { echo "usage: $0 CASE FOLDER KEY VALUE... [options of parhalf run]" >&2 && exit 2; }
submit_sweep sweep "$@"
