"""A loopback relay to one of the tests' own servers, which keeps what passes through it."""

import socket
import threading
from contextlib import suppress


class Relay:
    def __init__(self, url):
        scheme, _, target = url.partition("://127.0.0.1:")
        self._target = ("127.0.0.1", int(target))
        self._sockets = [socket.create_server(("127.0.0.1", 0))]
        self.url = f"{scheme}://127.0.0.1:{self._sockets[0].getsockname()[1]}"
        self.streams = []
        threading.Thread(target=self._accept, daemon=True).start()

    @property
    def traffic(self):
        return b"".join(self.streams)

    def _accept(self):
        with suppress(OSError):
            while True:
                ends = self._sockets[0].accept()[0], socket.create_connection(self._target)
                self._sockets += ends
                for source, sink in (ends, ends[::-1]):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._copy, args=(source, sink), daemon=True).start()

    def _copy(self, source, sink):
        self.streams.append(stream := bytearray())
        with suppress(OSError):
            while data := source.recv(2**16):
                stream += data
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def cut(self):
        for end in self._sockets:
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.cut()
