import base64
import socketserver
import ssl
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler

import pytest

from dvfsd import ConfigError
from dvfsd.core.errors import SourceError
from harness import config, daemon_on, eventually, http_server, needs, render, source_of

SECRET = "s3cr3t-Zq9"


def first_reading(root, keys):
    source = source_of(root, f'metric = "a"\n{keys}')
    return eventually(lambda: source.poll(0.0))


def asking_for(header):
    def answer(handler):
        allowed = handler.headers["Authorization"] == header
        handler.wfile.write(b"HTTP/1.0 200 OK\r\n\r\na 1\n" if allowed else b"HTTP/1.0 401 No\r\n\r\n")

    return answer


@pytest.mark.parametrize(
    ("keys", "header"),
    [
        ('bearer_token_file = "secret"', f"Bearer {SECRET}"),
        ('bearer_token_file = "credential:secret"', f"Bearer {SECRET}"),
        ('bearer_token_file = "$CREDENTIALS_DIRECTORY/secret"', f"Bearer {SECRET}"),
        (
            'username = "me"\npassword_file = "secret"',
            "Basic " + base64.b64encode(f"me:{SECRET}".encode()).decode(),
        ),
    ],
)
def test_credentials_come_from_files(tmp_path, monkeypatch, keys, header):
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    (tmp_path / "secret").write_bytes(f"\ufeff{SECRET}\r\n".encode())
    with http_server(asking_for(header)) as url:
        assert first_reading(tmp_path, f'source = "{url}"\n{keys}').restarted
        with pytest.raises(SourceError, match="401; set bearer_token_file"):
            first_reading(tmp_path, f'source = "{url}"')


def test_credentials_do_not_follow_a_redirect_to_another_port(tmp_path):
    (tmp_path / "secret").write_text(SECRET)
    with (
        http_server(asking_for(None)) as other,
        http_server(lambda h: h.wfile.write(f"HTTP/1.0 302 x\r\nLocation: {other}\r\n\r\n".encode())) as url,
    ):
        assert first_reading(tmp_path, f'source = "{url}"\nbearer_token_file = "secret"').restarted


@pytest.mark.parametrize(
    ("token", "reply"),
    [(SECRET, "{0} {1}\r\n"), (SECRET, "HTTP/1.0 200 OK\r\n\r\na{{{0} {1}\n"), (f"{SECRET}\nmore", "")],
)
def test_no_secret_shows_even_if_the_server_quotes_it(tree, caplog, token, reply):
    tree.put("secret", token)
    with http_server(lambda h: h.wfile.write(reply.format(h.headers["Authorization"], h.path).encode())) as url:
        keys = f'source = "{url}?key={SECRET}"\nmetric = "a"\nbearer_token_file = "secret"'
        with daemon_on(tree, f'[[workload]]\ngoal = "throughput"\ntarget = 5\n{keys}') as daemon:
            eventually(lambda: tree.play(daemon.step, 0.5, 1.0) and daemon.status()["problems"])
            status = daemon.status() | {"steps": 1, "step_seconds": 1.0}
    assert SECRET not in f"{status} {render(status)} {caplog.text}"


def test_a_secret_in_the_configuration_is_refused_unseen(tmp_path):
    with pytest.raises(ConfigError, match="set bearer_token_file") as refusal:
        config(tmp_path, f'[[workload]]\ngoal = "slowdown"\ntarget = "5%"\nbearer_token = "{SECRET}"')
    assert SECRET not in str(refusal.value)


@contextmanager
def unix_server(path, tls=None):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Length: 4\r\n\r\na 1\n")

    with socketserver.UnixStreamServer(str(path), Handler) as server:
        server.socket = tls.wrap_socket(server.socket, server_side=True) if tls else server.socket
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


def test_a_unix_socket(tmp_path):
    with unix_server(tmp_path / "s"):
        assert first_reading(tmp_path, 'source = "http://localhost/metrics"\nsocket = "s"').restarted


@needs("openssl")
def test_a_private_authority_and_a_client_certificate(tmp_path):
    make = "openssl req -x509 -newkey ed25519 -nodes -subj /CN={0} -addext subjectAltName=DNS:localhost"
    for name in ("server", "client"):
        subprocess.run(f"{make} -keyout {{0}}.key -out {{0}}.pem".format(name).split(), cwd=tmp_path, check=True)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=tmp_path / "client.pem")
    tls.load_cert_chain(tmp_path / "server.pem", tmp_path / "server.key")
    tls.verify_mode, keys = ssl.CERT_REQUIRED, 'source = "https://localhost/metrics"\nsocket = "s"\n'
    with unix_server(tmp_path / "s", tls):
        with pytest.raises(SourceError, match="set ca_file"):
            first_reading(tmp_path, keys)
        with pytest.raises(SourceError):
            first_reading(tmp_path, keys := keys + 'ca_file = "server.pem"\n')
        assert first_reading(tmp_path, keys + 'cert_file = "client.pem"\nkey_file = "client.key"').restarted
