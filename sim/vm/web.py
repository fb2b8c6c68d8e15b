"""Real nginx in front of a small application, and its clients."""

import random
import socket
import time
from collections.abc import Iterator
from pathlib import Path

LOG, CONFIGURATION = Path("/var/log/nginx/lab.log"), Path("/run/lab-nginx.conf")
_FORMAT = '$remote_addr "$request" $status $request_time'
# nginx reads its clock between events, so its own computing hardly shows in $request_time. An upstream's does.
UPSTREAM = """
import program, socket, sys
server = socket.create_server(("127.0.0.1", 8081))
while True:
    with server.accept()[0] as connection:
        connection.recv(4096)
        program.work(float(sys.argv[1]))
        connection.sendall(b"HTTP/1.0 200 OK\\r\\n\\r\\nok")
"""


def configure_nginx(first_line: str) -> None:
    CONFIGURATION.write_text(f"""
{first_line}
pid /run/lab-nginx.pid;
events {{}}
http {{
    log_format timed '{_FORMAT}';
    access_log {LOG} timed;
    server {{ listen 127.0.0.1:8080; location / {{ proxy_pass http://127.0.0.1:8081; }} }}
}}
""")


def latency_keys(target_s: float) -> str:
    source = f"source = 'log:{LOG}'\nlog_format = '{_FORMAT}'"
    return f'goal = "latency"\ntarget = "{target_s}s"\nquantile = 0.9\n{source}'


def requests(seconds: float) -> Iterator[None]:
    """Yields after each."""
    chance, end = random.Random(0), time.monotonic() + seconds
    while time.monotonic() < end:
        time.sleep(chance.expovariate(15))
        with socket.create_connection(("127.0.0.1", 8080)) as connection:
            connection.sendall(b"GET / HTTP/1.1\r\nHost: lab\r\nConnection: close\r\n\r\n")
            while connection.recv(2**17):
                pass
        yield


def late_share(count: int, target_s: float) -> float:
    """Of the last requests in nginx's log."""
    return sum(float(line.split()[-1]) > target_s for line in LOG.read_text().splitlines()[-count:]) / count
