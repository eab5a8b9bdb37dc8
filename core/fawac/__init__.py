"""What training, serving and clients share: bundles, episode data, tasks and the wire contract."""

__version__ = "0.1.0"
