"""What training, serving and clients share: bundles, episode data, tasks and the wire contract."""

__version__ = "0.1.0"

DEFAULT_ADDRESS = "127.0.0.1:50051"
