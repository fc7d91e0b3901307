#!/usr/bin/env bash
# prepare_instance.sh v1 CATEGORY ONNX VNNLIB
set -euo pipefail
[ "${1:-}" = v1 ] || { echo "expected the interface version v1, not '${1:-}'" >&2; exit 1; }
# Nothing depends on the instance. This only makes sure that the kernels suit this machine's CPU.
exec "${DISTBAB:-$(dirname "$0")/../.venv/bin/distbab}" compile
