"""A real API server and etcd on loopback. Alone, they run no pod."""

import http.client
import json
import secrets
import socket
import ssl
import subprocess
import time
from collections.abc import Mapping
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any, Self

ACCOUNT = "var/run/secrets/kubernetes.io/serviceaccount"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as free:
        return int(free.getsockname()[1])


class Etcd:
    """One member, whose data outlast a restart. etcd must be on the PATH."""

    def __init__(self, folder: Path, *options: str, scheme: str = "http") -> None:
        self._folder, self.port, peers = folder, free_port(), f"http://127.0.0.1:{free_port()}"
        self.url = f"{scheme}://127.0.0.1:{self.port}"
        urls = dict.fromkeys(("listen-client-urls", "advertise-client-urls"), self.url)
        urls |= dict.fromkeys(("listen-peer-urls", "initial-advertise-peer-urls"), peers)
        flags = {"data-dir": "etcd", "initial-cluster": f"default={peers}", **urls}
        self._argv = ["etcd", *(f"--{key}={value}" for key, value in flags.items()), *options]

    def __enter__(self) -> Self:
        self.start_server()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop_server()

    def start_server(self) -> None:
        (log := self._folder / "etcd.log").parent.mkdir(parents=True, exist_ok=True)
        with log.open("wb") as file:
            self._server = subprocess.Popen(self._argv, cwd=self._folder, stdout=file, stderr=file)
        deadline = time.monotonic() + 120
        while b"ready to serve client requests" not in log.read_bytes():
            if self._server.poll() is not None or time.monotonic() > deadline:
                self.stop_server()
                raise OSError(log.read_text()[-2000:])
            time.sleep(0.1)

    def stop_server(self) -> None:
        self._server.kill()
        self._server.wait()


class Cluster:
    """etcd, kube-apiserver, kubectl and openssl must be on the PATH."""

    def __init__(self, folder: Path, *options: str) -> None:
        self.folder, self.port, self._token, self._options = folder, free_port(), secrets.token_hex(), options
        self.kubeconfig, self._running = folder / "kubeconfig", ExitStack()
        self.environment = {"KUBERNETES_SERVICE_HOST": "127.0.0.1", "KUBERNETES_SERVICE_PORT": str(self.port)}

    def __enter__(self) -> Self:
        folder = self.folder
        folder.mkdir(parents=True, exist_ok=True)
        subprocess.run(["openssl", "genrsa", "-out", folder / "key", "2048"], check=True, capture_output=True)
        (folder / "tokens").write_text(f"{self._token},admin,admin,system:masters\n")
        server = {"server": f"https://127.0.0.1:{self.port}", "certificate-authority": "apiserver.crt"}
        settings = {
            "clusters": [{"name": "it", "cluster": server}],
            "users": [{"name": "it", "user": {"token": self._token}}],
            "contexts": [{"name": "it", "context": {"cluster": "it", "user": "it"}}],
        }
        self.kubeconfig.write_text(json.dumps(settings | {"kind": "Config", "current-context": "it"}))
        try:
            self._etcd = self._running.enter_context(Etcd(folder))
            self.start_server()
        except BaseException:
            self._running.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._running.close()

    def run(self, program: str, options: Mapping[str, object], *more: str) -> subprocess.Popen[bytes]:
        """Until the cluster ends. It gives way to the daemon under test, which would have a host to itself."""
        argv = ["nice", "-n", "19", program, *(f"--{key}={value}" for key, value in options.items()), *more]
        with (self.folder / f"{program}.log").open("ab") as log:
            child = subprocess.Popen(argv, cwd=self.folder, stdout=log, stderr=log)
        self._running.enter_context(child)
        self._running.callback(child.kill)
        return child

    def start_server(self) -> None:
        options = {
            "etcd-servers": self._etcd.url,
            "bind-address": "127.0.0.1",
            "advertise-address": "127.0.0.1",
            "endpoint-reconciler-type": "none",
            "secure-port": self.port,
            "cert-dir": ".",
            "token-auth-file": "tokens",
            "authorization-mode": "RBAC",
            "allow-privileged": "true",
            "service-account-issuer": "lab",
            "service-account-key-file": "key",
            "service-account-signing-key-file": "key",
            "service-cluster-ip-range": "10.96.0.0/24",
        }
        self.server, deadline = self.run("kube-apiserver", options, *self._options), time.monotonic() + 300
        while self.server.poll() is None and time.monotonic() < deadline:
            with suppress(OSError):
                self.ask("GET", "/readyz")
                return
            time.sleep(0.5)
        raise OSError((self.folder / "kube-apiserver.log").read_text()[-2000:])

    def stop_server(self) -> None:
        self.server.kill()
        self.server.wait()

    def kubectl(self, *arguments: object, check: bool = True) -> str:
        argv = ["kubectl", "--kubeconfig", self.kubeconfig, "--cache-dir", self.folder / "cache", *arguments]
        done = subprocess.run(list(map(str, argv)), capture_output=True, text=True)
        if check and done.returncode:
            raise OSError(done.stderr)
        return done.stdout.strip()

    def ask(self, method: str, path: str, body: object = None) -> Any:
        """As the administrator. Raises OSError."""
        tls = ssl.create_default_context(cafile=self.folder / "apiserver.crt")
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        with closing(http.client.HTTPSConnection("127.0.0.1", self.port, timeout=60, context=tls)) as connection:
            headers = {"Authorization": f"Bearer {self._token}", "Content-Type": kind}
            connection.request(method, path, None if body is None else json.dumps(body), headers)
            reply = connection.getresponse()
            data = reply.read()
        if reply.status >= 300:
            raise OSError(f"{method} {path}: {data[:500]!r}")
        return json.loads(data) if data.startswith(b"{") else data

    def add_namespace(self, name: str) -> None:
        self.ask("POST", "/api/v1/namespaces", {"metadata": {"name": name}})
        self.ask("POST", f"/api/v1/namespaces/{name}/serviceaccounts", {"metadata": {"name": "default"}})

    def add_pod(self, namespace: str, name: str, goal: Mapping[str, str], ip: str = "", **spec: object) -> str:
        """On the node `node` unless `spec` names another, as a kubelet would report it. Returns its cgroup."""
        metadata = {"name": name, "annotations": {f"dvfsd/{key}": value for key, value in goal.items()}}
        spec = {"nodeName": "node", "containers": [{"name": "app", "image": "app"}], **spec}
        pods = f"/api/v1/namespaces/{namespace}/pods"
        uid = self.ask("POST", pods, {"metadata": metadata, "spec": spec})["metadata"]["uid"]
        if ip:
            self.ask("PATCH", f"{pods}/{name}/status", {"status": {"phase": "Running", "podIP": ip}})
        return f"kubepods.slice/kubepods-besteffort.slice/kubepods-besteffort-pod{uid.replace('-', '_')}.slice"

    def delete_pod(self, namespace: str, name: str) -> None:
        self.ask("DELETE", f"/api/v1/namespaces/{namespace}/pods/{name}?gracePeriodSeconds=0")

    def give_token(self, root: Path, *options: str) -> None:
        """Puts dvfsd's own credentials under `root`, as a kubelet would in its pod."""
        (folder := root / ACCOUNT).mkdir(parents=True, exist_ok=True)
        (folder / "ca.crt").write_bytes((self.folder / "apiserver.crt").read_bytes())
        (folder / "new").write_text(self.kubectl("-n", "kube-system", "create", "token", "dvfsd", *options))
        (folder / "new").replace(folder / "token")
