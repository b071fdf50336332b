"""A TCP proxy on loopback, to come between one worker and its Redis server."""

import socket
import threading
import time
from contextlib import suppress
from queue import SimpleQueue


class Proxy:
    def __init__(self, port):
        self._target, self._listener = port, socket.create_server(("127.0.0.1", 0))
        self.port, self.delay = self._listener.getsockname()[1], 0.0
        self._links, self._silenced, self._parted = set(), set(), False
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._cut(self._listener, *self._links)

    def partition(self, seconds):
        """Break every connection, and take no new one."""
        self._parted = True
        self._cut(*self._links)
        time.sleep(seconds)
        self._parted = False

    def point_at(self, port):
        """As a name that is given to another server: the connections that are open stay."""
        self._target = port

    def go_silent(self):
        """The connections that are open stay so, and never carry another byte."""
        self._silenced |= self._links

    def _cut(self, *sockets):
        for one in sockets:
            self._links.discard(one)
            with suppress(OSError):
                one.shutdown(socket.SHUT_RDWR)
            one.close()

    def _accept(self):
        with suppress(OSError):
            while near := self._listener.accept()[0]:
                try:
                    if self._parted:
                        raise ConnectionError
                    far = socket.create_connection(("127.0.0.1", self._target))
                except OSError:
                    self._cut(near)
                    continue
                self._links |= {near, far}
                for source, sink in ((near, far), (far, near)):
                    under_way = SimpleQueue()
                    threading.Thread(
                        target=self._read, args=(source, under_way), daemon=True
                    ).start()
                    threading.Thread(
                        target=self._write, args=(under_way, sink), daemon=True
                    ).start()

    def _read(self, source, under_way):
        with suppress(OSError):
            while data := source.recv(65536):
                under_way.put((time.monotonic() + self.delay / 2, data))
        under_way.put(None)

    def _write(self, under_way, sink):
        with suppress(OSError):
            for due, data in iter(under_way.get, None):
                time.sleep(max(due - time.monotonic(), 0))
                if sink not in self._silenced:
                    sink.sendall(data)
        if sink not in self._silenced:
            self._cut(sink)
