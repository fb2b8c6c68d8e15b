"""One HTTP GET, bounded in time, in size and in where it may be sent."""

import http.client
import io
import math
import socket
import ssl
import time
import zlib
from collections.abc import Iterator
from contextlib import closing
from typing import Any, cast
from urllib.parse import SplitResult, urljoin, urlsplit

from dvfsd.core.errors import SourceError, reason
from dvfsd.core.readings import Access
from dvfsd.sources.credentials import authorization, tls_context
from dvfsd.sources.sandbox import socket_remedy

# After decompression. A page is sifted as it arrives, so this bounds time and not memory.
MOST_BYTES = 512 * 2**20
_CHUNK_BYTES = 2**18
_MOST_REDIRECTS = 3
_REDIRECTS = (301, 302, 303, 307, 308)
_HEADERS = {
    "Accept": "text/plain;version=0.0.4,application/openmetrics-text;q=0.5,*/*;q=0.1",
    "Accept-Encoding": "gzip",
    "Connection": "close",
}
_REMEDIES = {
    401: "set bearer_token_file, or username and password_file, to what the server expects",
    403: "the server refuses these credentials or this client",
    404: "check the path, which is usually /metrics",
    503: "the server is starting or overloaded, so wait for it",
}


class _Deadline:
    """The server's time for its whole reply. A timeout on each read would let a dripping one run for ever."""

    def __init__(self, timeout_s: float, cpu_s: float) -> None:
        self._at, self._cpu_until_s = time.monotonic() + timeout_s, time.thread_time() + cpu_s

    def left_s(self) -> float:
        if time.thread_time() > self._cpu_until_s:
            raise SourceError("the reply takes too much CPU time to receive")
        if (left_s := self._at - time.monotonic()) <= 0:
            raise TimeoutError
        return left_s

    def paused_over(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """What the caller spends on a chunk is not the server's doing."""
        for chunk in chunks:
            left_s = self.left_s()
            yield chunk
            self._at = time.monotonic() + left_s


class _Reader(io.RawIOBase):
    """A socket whose reads share one deadline."""

    def __init__(self, connection: socket.socket, deadline: _Deadline) -> None:
        self._connection, self._deadline = connection, deadline

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._connection.settimeout(self._deadline.left_s())
        return self._connection.recv_into(buffer)

    def makefile(self, mode: str) -> io.BufferedReader:
        return io.BufferedReader(self)


def fetch(
    url: str,
    access: Access,
    timeout_s: float,
    *,
    explains: tuple[int, ...] = (),
    most_bytes: int | None = None,
    most_cpu_s: float = math.inf,
    follows_redirects: bool = True,
) -> Iterator[bytes]:
    """The body, in chunks. So is that of a reply whose status is in `explains`."""
    deadline, first = _Deadline(timeout_s, most_cpu_s), urlsplit(url)
    credentials, secrets = authorization(access)
    try:
        for _ in range(_MOST_REDIRECTS + 1):
            parts = urlsplit(url)
            # Another port may be another program.
            headers = _HEADERS | (
                {"Authorization": credentials} if credentials and parts.port == first.port else {}
            )
            with closing(_connect(parts, access, deadline)) as connection:
                path = parts.path or "/"
                connection.request("GET", f"{path}?{parts.query}" if parts.query else path, headers=headers)
                reply = http.client.HTTPResponse(cast(socket.socket, _Reader(connection.sock, deadline)))
                reply.begin()
                if reply.status not in _REDIRECTS or not (location := reply.getheader("Location")):
                    yield from deadline.paused_over(_body(reply, explains, most_bytes or MOST_BYTES))
                    return
            if not follows_redirects:
                raise SourceError("it redirects, which is not followed; give the page's own path")
            url = urljoin(url, location)
            if (urlsplit(url).scheme, urlsplit(url).hostname) != (first.scheme, first.hostname):
                raise OSError(f"refused a redirect to another scheme or host ({urlsplit(url).hostname})")
    except TimeoutError as error:
        raise SourceError(f"no whole reply within {timeout_s:g} s") from error
    except ssl.SSLCertVerificationError as error:
        raise SourceError(f"the server's certificate is refused ({error.verify_message}); set ca_file") from error
    except (OSError, ValueError, http.client.HTTPException, zlib.error) as error:
        message = scrubbed(reason(error), [*secrets, first.query])[:200]
        if isinstance(error, ssl.SSLError):
            message += "; if it wants a client certificate, set cert_file and key_file"
        raise SourceError(message) from None
    raise SourceError(f"more than {_MOST_REDIRECTS} redirects")


def scrubbed(message: str, secrets: list[str]) -> str:
    """A server may quote what it was sent."""
    for secret in filter(None, secrets):
        message = message.replace(secret, "[secret]")
    return message


def _connect(parts: SplitResult, access: Access, deadline: _Deadline) -> http.client.HTTPConnection:
    tls = tls_context(access) if parts.scheme == "https" else None
    connection = (
        http.client.HTTPSConnection(parts.netloc, timeout=deadline.left_s(), context=tls)
        if tls
        else http.client.HTTPConnection(parts.netloc, timeout=deadline.left_s())
    )
    if access.socket:
        with socket.socket(socket.AF_UNIX) as local:
            local.settimeout(deadline.left_s())
            try:
                local.connect(access.socket)
            except PermissionError as error:
                raise SourceError(socket_remedy(access.socket) or reason(error)) from error
            connection.sock = tls.wrap_socket(local, server_hostname=parts.hostname) if tls else local.dup()
    return connection


def _body(reply: http.client.HTTPResponse, explains: tuple[int, ...], most_bytes: int) -> Iterator[bytes]:
    # Prometheus explains a timeout in JSON, and answers in plain text while it starts.
    if reply.status not in (200, *explains) or (
        reply.status == 503 and "json" not in reply.getheader("Content-Type", "")
    ):
        raise SourceError("; ".join(filter(None, [f"HTTP status {reply.status}", _REMEDIES.get(reply.status)])))
    if "protobuf" in reply.getheader("Content-Type", ""):
        raise SourceError("the page is in the protobuf format; switch on the text format, with classic buckets")
    chunks, size = iter(lambda: reply.read1(_CHUNK_BYTES), b""), 0
    for chunk in _inflated(chunks) if "gzip" in reply.getheader("Content-Encoding", "").lower() else chunks:
        if (size := size + len(chunk)) > most_bytes:
            raise SourceError(f"the reply is larger than the limit of {most_bytes / 2**20:g} MiB")
        yield chunk
    if reply.length:
        raise SourceError("the reply was cut short")


def _inflated(chunks: Iterator[bytes]) -> Iterator[bytes]:
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 16)
    for chunk in chunks:
        while chunk:
            inflater = zlib.decompressobj(zlib.MAX_WBITS | 16) if inflater.eof else inflater
            yield inflater.decompress(chunk, _CHUNK_BYTES)
            chunk = inflater.unconsumed_tail or inflater.unused_data
    yield inflater.flush()
    if not inflater.eof:
        raise SourceError("the reply was cut short")
