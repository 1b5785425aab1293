"""A TCP relay on loopback that delays every byte, for kernels without netem.

python3 bench/relay.py MILLISECONDS FROM:TO...    the delay each way, and pairs of ports
"""

import socket
import sys
import time
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread


def take(source: socket.socket, pieces: SimpleQueue[tuple[float, bytes]]) -> None:
    with suppress(OSError):
        while piece := source.recv(1 << 20):
            pieces.put((time.monotonic(), piece))
    pieces.put((0, b""))


def carry(source: socket.socket, sink: socket.socket, delay: float) -> None:
    pieces: SimpleQueue[tuple[float, bytes]] = SimpleQueue()
    Thread(target=take, args=(source, pieces)).start()
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for came, piece in iter(pieces.get, (0, b"")):
            if (left := came + delay - time.monotonic()) > 0:
                time.sleep(left)
            sink.sendall(piece)
        sink.shutdown(socket.SHUT_WR)


def serve(own: int, other: int, delay: float) -> None:
    with socket.create_server(("127.0.0.1", own)) as listener:
        while True:
            caller, _ = listener.accept()
            with suppress(OSError):
                server = socket.create_connection(("127.0.0.1", other))
                for ends in [(caller, server), (server, caller)]:
                    Thread(target=carry, args=(*ends, delay)).start()


if __name__ == "__main__":
    for pair in sys.argv[2:]:
        Thread(target=serve, args=(*map(int, pair.split(":")), float(sys.argv[1]) / 1000)).start()
