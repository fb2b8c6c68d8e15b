"""Budgets as keys in etcd 3.4 or later, through its JSON gateway."""

from base64 import b64decode, b64encode
from typing import Any
from urllib.parse import urlsplit

from dvfsd.budgets.store import TIMEOUT_S, Stored
from dvfsd.config import StoreConfig
from dvfsd.core.errors import SourceError, StoreError
from dvfsd.core.logs import printable
from dvfsd.sources.credentials import credential_path, password, tls_context

PREFIX = "/dvfsd/budgets/"
_PORT = 2379
_NO_CLIENT = 'etcd\'s client is not installed; install python3-etcd3gw, or "dvfsd[etcd]" with pip'


def _encoded(text: str) -> str:
    return b64encode(text.encode()).decode()


def _decoded(text: str) -> str:
    return b64decode(text).decode(errors="replace")


class EtcdStore:
    """It stays with one endpoint until that fails, and then goes to the next."""

    def __init__(self, config: StoreConfig) -> None:
        self._urls, self._access = list(config.etcd), config.access
        self._client: Any = None

    def read(self, budget: str) -> Stored | None:
        found = self._ask("/kv/range", {"key": _encoded(PREFIX + budget)}, is_read=True).get("kvs")
        # The gateway leaves out whatever is empty, false or zero.
        return Stored(_decoded(found[0].get("value", "")), found[0]["mod_revision"]) if found else None

    def swap(self, budget: str, revision: str | None, text: str) -> bool:
        key = _encoded(PREFIX + budget)
        compare = {"key": key, "target": "MOD", "result": "EQUAL", "mod_revision": revision or "0"}
        put = {"request_put": {"key": key, "value": _encoded(text)}}
        return bool(self._ask("/kv/txn", {"compare": [compare], "success": [put]}, is_read=False).get("succeeded"))

    def budgets(self) -> list[str]:
        # "0" follows "/", so this range is every key with the prefix.
        keys = {"key": _encoded(PREFIX), "range_end": _encoded(f"{PREFIX[:-1]}0"), "keys_only": True}
        found = self._ask("/kv/range", keys, is_read=True).get("kvs", ())
        return [_decoded(each["key"]).removeprefix(PREFIX) for each in found]

    def _ask(self, path: str, body: dict[str, Any], *, is_read: bool) -> Any:
        """A read is tried at every endpoint. A write that failed may have been stored, so it is not repeated."""
        faults = {}
        # A client that was kept may fail only because its token has expired, so its endpoint gets a second try.
        for _ in range(len(self._urls) + bool(self._client) if is_read else 1):
            try:
                self._client = self._client or self._connect(self._urls[0])
                reply = self._client.post(self._client.get_url(path), json=body)
                if "header" not in reply:
                    raise ValueError("the reply is not etcd's")
                return reply
            except ImportError as error:
                raise StoreError(_NO_CLIENT) from error
            except SourceError as error:
                raise StoreError(str(error)) from error
            except Exception as error:
                faults[self._urls[0]] = _explained(error)
                self._client, self._urls = None, [*self._urls[1:], self._urls[0]]
        raise StoreError(printable("; ".join(f"etcd at {url} {fault}" for url, fault in faults.items())))

    def _connect(self, url: str) -> Any:
        """The credentials are read again each time, so that rotated ones are taken up."""
        from etcd3gw.client import Etcd3Client

        access, parts = self._access, urlsplit(url)
        client = Etcd3Client(parts.hostname, parts.port or _PORT, parts.scheme, timeout=TIMEOUT_S, api_path="/v3/")
        # A proxy from the environment would see the password.
        client.session.trust_env = False
        if parts.scheme == "https":
            tls_context(access)  # which says what is wrong with the files, if anything is
            ca, certificate, key = (
                name and credential_path(name) for name in (access.ca_file, access.cert_file, access.key_file)
            )
            client.session.verify, client.session.cert = ca or True, (certificate, key) if key else certificate
        if access.username:
            login = {"name": access.username, "password": password(access)}
            client.session.headers["Authorization"] = client.post(
                client.get_url("/auth/authenticate"), json=login
            )["token"]
        return client


def _explained(error: Exception) -> str:
    text = f"{type(error).__name__} {error} {getattr(error, 'detail_text', '')}"
    if "authentication failed" in text or "user name is empty" in text:
        return "refuses the login; check username and password_file in [budgets]"
    if "permission denied" in text:
        return f"forbids this; dvfsd needs to read and write the keys under {PREFIX}"
    if "SSL" in text or "certificate" in text:
        return "fails the TLS handshake; check ca_file, cert_file and key_file in [budgets]"
    if "Timeout" in text or "timed out" in text:
        return f"does not answer within {TIMEOUT_S:g} s"
    if "ConnectionFailed" in text:
        return "cannot be reached"
    return f"gives an answer that is not understood ({text.strip()[:120]})"
