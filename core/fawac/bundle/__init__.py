"""A policy as it is stored and run: its manifest, its folder and its graph."""

from fawac.bundle.folder import (
    GRAPH_FILE,
    MANIFEST_FILE,
    MAX_FILE_BYTES,
    SAMPLE_DATASET,
    SHIPPED,
    SHIPPED_BUNDLES,
    Bundle,
    read_bundle,
    require_replaceable,
    write_bundle,
)

__all__ = [
    "GRAPH_FILE",
    "MANIFEST_FILE",
    "MAX_FILE_BYTES",
    "SAMPLE_DATASET",
    "SHIPPED",
    "SHIPPED_BUNDLES",
    "Bundle",
    "read_bundle",
    "require_replaceable",
    "write_bundle",
]
