import contextlib
import socket
import threading


class Cable:
    """A TCP relay that can be cut, with a reset, or can stall without a word."""

    def __init__(self, port):
        self._listener, self._port, self._ends = socket.create_server(("127.0.0.1", 0)), port, []
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self.plugged, self.flowing = True, threading.Event()
        self.flowing.set()
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        while True:
            near, _ = self._listener.accept()
            with contextlib.suppress(OSError):
                if self.plugged:
                    far = socket.create_connection(("127.0.0.1", self._port))
                    self._ends += [near, far]
                    for pair in ((near, far), (far, near)):
                        pair[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                        threading.Thread(target=self._copy, args=pair, daemon=True).start()
                    continue
            near.close()

    def _copy(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                self.flowing.wait()
                sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def cut(self):
        self.plugged = False
        for end in self._ends:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    @contextlib.contextmanager
    def stalled(self):
        self.flowing.clear()
        try:
            yield
        finally:
            self.flowing.set()
