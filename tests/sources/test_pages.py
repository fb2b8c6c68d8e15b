import os
import threading

import pytest

from dvfsd.backend import SourceSpec
from dvfsd.errors import SourceError
from dvfsd.sources.fetch import fetch
from dvfsd.sources.pages import PageSource
from harness import eventually, http_server


def test_a_plain_number_is_a_counter(tmp_path):
    path = tmp_path / "count"
    source = PageSource(SourceSpec(str(path)))
    path.write_text("40\n")
    assert source.poll(0).restarted
    path.write_text(" 42 ")
    assert source.poll(1).total == 2
    path.write_text("frames 43")
    with pytest.raises(SourceError, match="name the metric"):
        source.poll(2)


def test_a_fifo_a_device_and_a_folder_are_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in (tmp_path / "pipe", os.devnull, tmp_path):
        with pytest.raises(SourceError, match="not a regular file"):
            PageSource(SourceSpec(str(path))).poll(0)


def raw(*parts, forever=b"", pause_s=0.0):
    def answer(handler):
        handler.wfile.write(b"".join(parts))
        for _ in range(10_000 * bool(forever)):
            handler.wfile.write(forever)
            threading.Event().wait(pause_s)

    return answer


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (raw(b"HTTP/1.0 200 OK\r\n\r\n", forever=b"x" * 4096), "larger than the limit"),
        (raw(b"HTTP/1.0 200 OK\r\nX: ", forever=b"x", pause_s=0.02), "no whole reply within"),
        (raw(b"HTTP/1.0 200 OK\r\nContent-Length: 99\r\n\r\na 1"), "cut short"),
        (raw(b"HTTP/1.0 503 No\r\n\r\n"), "status 503"),
        (raw(b"HTTP/1.0 302 Found\r\nLocation: file:///no/such/file\r\n\r\n"), "another scheme or host"),
        (raw(b"HTTP/1.0 302 Found\r\nLocation: /again\r\n\r\n"), "more than 3 redirects"),
        (raw(b"nonsense\r\n"), "nonsense"),
    ],
)
def test_a_misbehaving_server_is_refused(answer, cause):
    with http_server(answer) as url, pytest.raises(SourceError, match=cause):
        fetch(url, 0.5 if "within" in cause else 20, 2**16)


def test_a_url_is_polled_beside_the_loop_and_only_when_due():
    asked, release = [], threading.Event()

    def answer(handler):
        asked.append(handler.path)
        release.wait(10)
        raw(b"HTTP/1.0 200 OK\r\n\r\na %d\n" % (10 * len(asked)))(handler)

    with http_server(answer) as url:
        source = PageSource(SourceSpec(url, "a"))
        assert [source.poll(0.0), source.poll(0.1)] == [None, None]
        release.set()
        assert eventually(lambda: source.poll(0.2)).restarted
        assert (source.poll(0.9), len(asked)) == (None, 1)
        source.poll(1.0)
        assert eventually(lambda: source.poll(1.1)).total == 10
