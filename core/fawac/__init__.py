"""What training, serving and clients share: bundles, episode data, tasks and the wire contract."""

from fawac import moved  # noqa: F401  It keeps old import paths working.

__version__ = "0.3.0"

DEFAULT_ADDRESS = "127.0.0.1:50051"
MAX_MESSAGE_BYTES = 1 << 20  # Of a request to the server.
OPERATOR_HEADER = "fawac-operator-bin"  # Names who makes a change through the admin API.
