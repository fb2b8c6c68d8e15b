"""The read-only HTTP port."""

import codecs
import hmac
import re
import selectors
import socket
from collections.abc import Callable, Iterator
from http import HTTPStatus

from dvfsd.core.errors import reason
from dvfsd.core.logs import Problems, log
from dvfsd.core.storage import read_regular
from dvfsd.service.server import Client, Server

_RETRY_S = 5.0
_MOST_TOKEN_BYTES = 2**16


def is_token(token: bytes, path: str, problems: Problems) -> bool:
    """The file is read each time, so that it can be replaced."""
    try:
        wanted = read_regular(path, _MOST_TOKEN_BYTES).removeprefix(codecs.BOM_UTF8).strip()
    except OSError as error:
        problems.report("config", "token_file", f"cannot read {path}: {reason(error)}; no token is accepted")
        return False
    problems.clear("config", "token_file")
    return hmac.compare_digest(token, wanted)


def _bearer(request: bytes) -> bytes:
    found = re.search(rb"(?i)\r\nauthorization:[ \t]*bearer[ \t]+(\S+)", request)
    return found[1] if found else b""


def _listener(host: str, port: int) -> socket.socket:
    if host == "*" and socket.has_dualstack_ipv6():
        return socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    return socket.create_server((host.replace("*", "0.0.0.0"), port), family=family)


class Exporter:
    """A port that is busy is tried again and again. It is no reason to stop steering."""

    def __init__(
        self, selector: selectors.BaseSelector, problems: Problems, page: Callable[[bytes], Iterator[bytes] | None]
    ) -> None:
        """`page` is given the bearer token, which may be empty, and may refuse it. It answers as a Server may."""
        self._selector, self._problems, self._page = selector, problems, page
        self._address: tuple[str, int] | None = None
        self._server: Server | None = None
        self._retry_at = 0.0

    def listen(self, address: tuple[str, int] | None, now: float) -> None:
        if address != self._address:
            self.close()
            self._address, self._retry_at = address, now
            self.tend(now)

    def tend(self, now: float) -> None:
        if self._server:
            self._server.expire(now)
        elif self._address and now >= self._retry_at:
            host, port = self._address
            shown = f"[{host}]" if ":" in host else host
            try:
                listener = _listener(host, port)
            except (OSError, ValueError, TypeError) as error:
                self._retry_at = now + _RETRY_S
                cause = reason(error).partition(" (while")[0]
                message = f"cannot listen on {shown}:{port}: {cause}; steering goes on without it"
                self._problems.report(
                    "config", "metrics", f"{message}. Free the port, or set another [metrics] listen"
                )
                return
            self._problems.clear("config", "metrics")
            self._server = Server(self._selector, listener, b"\r\n\r\n", self._answer)
            log.info("metrics at http://%s:%d/metrics", shown, listener.getsockname()[1])

    def close(self) -> None:
        self._problems.clear("config", "metrics")
        if self._server:
            self._server.close()
        self._server = None

    def _answer(self, request: bytes, _: Client) -> Iterator[bytes]:
        method, path = [*request.split(b" ", 2), b""][:2]
        if method not in (b"GET", b"HEAD"):
            status, body = HTTPStatus.METHOD_NOT_ALLOWED, b"This port is read-only.\n"
        elif path.partition(b"?")[0] != b"/metrics":
            status, body = HTTPStatus.NOT_FOUND, b"The metrics are at /metrics.\n"
        elif (page := self._page(_bearer(request))) is None:
            status, body = HTTPStatus.UNAUTHORIZED, b"The token is not the one in [metrics] token_file.\n"
        else:
            status = HTTPStatus.OK
            while not (body := next(page)):
                yield b""
        head = (
            f"HTTP/1.1 {status.value} {status.phrase}\r\n"
            "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
            f"Content-Length: {len(body)}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n"
        )
        yield head.encode() + (b"" if method == b"HEAD" else body)
