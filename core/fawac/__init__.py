"""What training, serving and clients share: bundles, episode data, tasks and the wire contract."""

from fawac.moved import forward

__version__ = "0.1.0"

DEFAULT_ADDRESS = "127.0.0.1:50051"
MAX_MESSAGE_BYTES = 1 << 20  # Of a request to the server.

forward(
    __name__,
    {
        "manifest": "bundle.manifest",
        "runtime": "bundle.runtime",
        "alarms": "pilot.scores",
        "pages": "display.pages",
        "plots": "display.plots",
        "progress": "display.progress",
        "wording": "display.wording",
    },
)
