#!/usr/bin/env bash
# Writes the Python code for the protos: generate.sh ROOT, with the project's tools on PATH.
set -euo pipefail
root=$(realpath "$1")
cd "$(dirname "$0")"
generate() {
  local out=$1
  shift
  mkdir -p "$out"
  python -m grpc_tools.protoc -I. --python_out="$out" --grpc_python_out="$out" \
    --mypy_out="quiet:$out" --mypy_grpc_out="quiet:$out" "$@"
}
generate "$root/core" fawac/v1/*.proto
generate "$root/serving" fawac_serving/inference/*.proto
