#!/usr/bin/env bash
# run_instance.sh v1 CATEGORY ONNX VNNLIB RESULTS TIMEOUT
set -euo pipefail
[ "${1:-}" = v1 ] && [ $# -eq 6 ] || { echo "usage: $0 v1 CATEGORY ONNX VNNLIB RESULTS TIMEOUT" >&2; exit 1; }
"${DISTBAB:-$(dirname "$0")/../.venv/bin/distbab}" verify --result="$5" --timeout="$6" --no-track -- "$3" "$4" ||
    { status=$?; echo error > "$5"; exit $status; }
