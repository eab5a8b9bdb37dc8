"""Generated from protos/fawac/v1 by `make protos`."""
