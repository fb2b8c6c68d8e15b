"""Secrets and certificates. They are read at each request, so that a rotated one is taken up."""

import base64
import os
import re
import ssl
from functools import lru_cache
from typing import NamedTuple

from dvfsd.core.errors import SourceError, reason
from dvfsd.core.readings import Access
from dvfsd.core.storage import read_regular

_MOST_BYTES = 2**16
# Outside the service, as for `check-config --probe`, these are where its credentials are or come from.
_CREDENTIAL_FOLDERS = ("/run/credentials/dvfsd.service", "/etc/credstore")


class Authorization(NamedTuple):
    header: str  # empty if there are no credentials
    secrets: list[str]  # every text in it that must never be shown


def authorization(access: Access) -> Authorization:
    if access.bearer_token_file:
        token = _secret("bearer_token_file", access.bearer_token_file).strip()
        if not re.fullmatch(r"[!-~]+", token):
            raise SourceError("bearer_token_file must hold the token alone, on one line")
        return Authorization(f"Bearer {token}", [token])
    if access.username:
        secret = password(access)
        encoded = base64.b64encode(f"{access.username}:{secret}".encode()).decode()
        return Authorization(f"Basic {encoded}", [encoded, secret])
    return Authorization("", [])


def password(access: Access) -> str:
    return _secret("password_file", access.password_file).strip("\r\n") if access.password_file else ""


def tls_context(access: Access) -> ssl.SSLContext:
    files = []
    for key in ("ca_file", "cert_file", "key_file"):
        name = getattr(access, key)
        try:
            files.append(name and (path := credential_path(name), os.stat(path).st_mtime_ns))
        except OSError as error:
            raise SourceError(f"cannot read {key} {name}: {reason(error)}") from error
    return _context(*files)


@lru_cache(maxsize=16)
def _context(*files: tuple[str, int] | None) -> ssl.SSLContext:
    ca, certificate, key = (file and file[0] for file in files)
    keys = "ca_file"
    try:
        context, keys = ssl.create_default_context(cafile=ca), "cert_file and key_file"
        if certificate:
            # With no password given, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise SourceError(f"cannot use {keys}: {reason(error)}; give PEM files without a password") from error
    return context


def credential_path(name: str) -> str:
    if not name.startswith("credential:"):
        return name
    folders = (
        [os.environ["CREDENTIALS_DIRECTORY"]] if "CREDENTIALS_DIRECTORY" in os.environ else _CREDENTIAL_FOLDERS
    )
    for folder in folders:
        if os.path.exists(path := os.path.join(folder, name.removeprefix("credential:"))):
            return path
    raise SourceError(f"there is no {name}; add LoadCredential= with `systemctl edit dvfsd`, and restart it")


def _secret(key: str, name: str) -> str:
    try:
        data = read_regular(credential_path(name), _MOST_BYTES)
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except OSError as error:
        raise SourceError(f"cannot read {key} {name}: {reason(error)}") from error
    except UnicodeDecodeError:
        raise SourceError(f"{key} {name} is not UTF-8 text") from None
