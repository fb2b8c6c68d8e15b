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


def test_a_slow_answer_is_made_one_piece_for_each_turn_of_the_loop():
    made = []

    def answer(request, client):
        for piece in range(3):
            made.append(piece)
            yield b""
        yield b"page"

    with selectors.DefaultSelector() as selector:
        server = Server(selector, socket.create_server(("127.0.0.1", 0)), b"\n", answer)
        with socket.create_connection(server.listener.getsockname()) as connection:
            connection.sendall(b"\n")
            progress = []
            for _ in range(4):
                for key, _ in selector.select(10):
                    key.data()
                progress.append(len(made))
            assert (progress, connection.recv(99)) == ([1, 2, 3, 3], b"page")
        server.close()
