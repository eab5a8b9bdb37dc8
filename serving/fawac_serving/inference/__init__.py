"""Generated from protos/fawac_serving/inference by `make protos`."""
