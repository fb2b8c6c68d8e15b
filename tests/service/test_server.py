import selectors
import socket
import time

from dvfsd.service.server import Server


def test_a_client_that_stayed_past_its_deadline_still_gets_its_last_answer():
    def answer(request, client):
        client.on_close = (lambda: None) if request == b"hold" else None
        server.expire(time.monotonic())
        client.deadline -= 3600 * (request == b"hold")
        return request

    with selectors.DefaultSelector() as selector:
        server = Server(selector, socket.create_server(("127.0.0.1", 0)), b"\n", answer)
        with socket.create_connection(server.listener.getsockname()) as connection:
            for request in (b"hold", b"release"):
                connection.sendall(request + b"\n")
                for key, _ in selector.select(10):
                    key.data()
                assert connection.recv(99) == request
        server.close()
