#!/usr/bin/env bash
# Writes the Python code for the protos; with --check, fails if the committed code differs.
set -euo pipefail
cd "$(dirname "$0")"
fresh=$(mktemp -d)
trap 'rm -rf "$fresh"' EXIT
python -m grpc_tools.protoc -I. --python_out="$fresh" --grpc_python_out="$fresh" \
  --mypy_out="quiet:$fresh" --mypy_grpc_out="quiet:$fresh" \
  fawac/v1/*.proto fawac_serving/inference/*.proto

for target in core/fawac/v1 serving/fawac_serving/inference; do
  if [ "${1:-}" != --check ]; then
    cp "$fresh/${target#*/}"/* "../$target"
  elif ! diff -r -x __init__.py -x __pycache__ "$fresh/${target#*/}" "../$target"; then
    echo "$target is out of date. Run: make protos" >&2
    exit 1
  fi
done
