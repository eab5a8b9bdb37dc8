"""Logging through a queue, so that a slow or unread terminal never holds up an action."""

import contextlib
import logging
import logging.handlers
import queue
import threading
from collections.abc import Iterator

BACKLOG = 2_000


class _DroppingHandler(logging.handlers.QueueHandler):
    def enqueue(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(queue.Full):
            self.queue.put_nowait(record)


@contextlib.contextmanager
def queued_logging() -> Iterator[None]:
    """Log to standard error through a queue, within the block. A full queue drops records."""
    records: queue.Queue[logging.LogRecord] = queue.Queue(BACKLOG)
    output = logging.StreamHandler()
    output.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logging.basicConfig(handlers=[_DroppingHandler(records)], format="%(message)s", force=True)
    logging.getLogger("fawac_serving").setLevel(logging.INFO)
    listener = logging.handlers.QueueListener(records, output)
    listener.start()
    try:
        yield
    finally:
        # From a thread, since stopping waits for a terminal that may never be read.
        stopper = threading.Thread(target=listener.stop, daemon=True)
        stopper.start()
        stopper.join(timeout=1)
