"""A small request-and-reply server that never blocks, so that it can share the control loop's thread.

A server thread would either poll, which wakes an idle host, or spawn a thread for each slow client.
"""

import selectors
import socket
import time
from collections.abc import Callable, Iterator
from functools import partial

MOST_CLIENTS, MOST_REQUEST_BYTES, CLIENT_TIMEOUT_S = 64, 8192, 10.0


class Client:
    def __init__(self, connection: socket.socket) -> None:
        self.connection, self.deadline = connection, time.monotonic() + CLIENT_TIMEOUT_S
        self.received, self.unsent = b"", memoryview(b"")
        self.making: Iterator[bytes] | None = None  # its answer, while that is being made
        self.on_close: Callable[[], None] | None = None  # a client with one stays until it leaves


class Server:
    """Calls `answer` with each request, which ends at `terminator`. Selector keys hold a callback.

    An answer that is slow to make is an iterator. It yields no bytes after each piece of work, and then them all.
    """

    def __init__(
        self,
        selector: selectors.BaseSelector,
        listener: socket.socket,
        terminator: bytes,
        answer: Callable[[bytes, Client], bytes | Iterator[bytes]],
    ) -> None:
        self._selector, self.listener, self._terminator, self._answer = selector, listener, terminator, answer
        self._clients: dict[Client, None] = {}  # oldest first
        listener.setblocking(False)
        selector.register(listener, selectors.EVENT_READ, self._accept)

    def expire(self, now: float) -> None:
        if self._clients:
            for client in [client for client in self._clients if now > client.deadline and not client.on_close]:
                self._drop(client)

    def close(self) -> None:
        for client in list(self._clients):
            client.on_close = None
            self._drop(client)
        self._selector.unregister(self.listener)
        self.listener.close()

    def _accept(self) -> None:
        passing = [client for client in self._clients if not client.on_close]
        if len(passing) >= MOST_CLIENTS:
            self._drop(passing[0])
        try:
            connection, _ = self.listener.accept()
        except OSError:
            return
        connection.setblocking(False)
        self._clients[client := Client(connection)] = None
        self._selector.register(connection, selectors.EVENT_READ, partial(self._serve, client))
        self._serve(client)

    def _serve(self, client: Client) -> None:
        if client not in self._clients:
            return
        try:
            if not (client.unsent or client.making):
                data = client.connection.recv(MOST_REQUEST_BYTES)
                client.received += data
                if not data or len(client.received) > MOST_REQUEST_BYTES:
                    raise ConnectionAbortedError
                if self._terminator not in client.received:
                    return
                request, _, client.received = client.received.partition(self._terminator)
                # Answering may run a step, which must not take a client that has stayed long for an expired one.
                client.deadline = time.monotonic() + CLIENT_TIMEOUT_S
                answer = self._answer(request, client)
                client.making = iter([answer]) if isinstance(answer, bytes) else answer
                if client not in self._clients:
                    return
                self._watch(client, selectors.EVENT_WRITE)
            if client.making:
                # The socket stays writable, so the loop comes back here after any step that is due.
                if not (answer := next(client.making)):
                    return
                client.making, client.unsent = None, memoryview(answer)
            client.unsent = client.unsent[client.connection.send(client.unsent) :]
        except BlockingIOError:
            return
        except OSError:
            self._drop(client)
            return
        if not client.unsent:
            if client.on_close:
                self._watch(client, selectors.EVENT_READ)
            else:
                self._drop(client)

    def _watch(self, client: Client, events: int) -> None:
        self._selector.modify(client.connection, events, partial(self._serve, client))

    def _drop(self, client: Client) -> None:
        del self._clients[client]
        self._selector.unregister(client.connection)
        client.connection.close()
        if client.on_close:
            client.on_close()
