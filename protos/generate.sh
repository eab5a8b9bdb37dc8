#!/usr/bin/env bash
# Writes the Python code for the protos; with --check, fails if the committed code differs.
set -euo pipefail
cd "$(dirname "$0")"
fresh=$(mktemp -d)
trap 'rm -rf "$fresh"' EXIT
# Generated code runs on no protobuf or grpcio older than its generator, so that one is old, and
# is kept apart from the project's own packages.
tools=$(python -c 'import sys; print(sys.prefix)')/grpcio-tools-1.62.3
[ -d "$tools" ] || python -m pip install --quiet --no-deps --target "$tools" grpcio-tools==1.62.3
PYTHONPATH=$tools python -m grpc_tools.protoc -I. --python_out="$fresh" --grpc_python_out="$fresh" \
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
