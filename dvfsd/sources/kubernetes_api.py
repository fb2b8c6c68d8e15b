"""The Kubernetes client, which is optional and slow to import, and its errors in words."""

from pathlib import Path
from typing import Any

_ACCOUNT = "var/run/secrets/kubernetes.io/serviceaccount"


def core_api(root: Path, kubeconfig: str) -> Any:
    """With the credentials as they are now, since tokens rotate. With no `kubeconfig`, they are the pod's own."""
    from kubernetes import client, config

    settings = client.Configuration()
    if kubeconfig:
        config.load_kube_config(kubeconfig, client_configuration=settings, persist_config=False)
    else:
        files = (str(root / _ACCOUNT / name) for name in ("token", "ca.crt"))
        config.incluster_config.InClusterConfigLoader(*files).load_and_set(settings)
    # With a number here, urllib3 would take a reply with Retry-After for a failure to connect.
    settings.retries = False
    return client.CoreV1Api(client.ApiClient(settings))


def explained(error: Exception, table: str, rights: str) -> str:
    """`table` is where the configuration names a kubeconfig, and `rights` is what dvfsd must be allowed to do."""
    if isinstance(error, ImportError):
        return 'the client is not installed; install python3-kubernetes, or "dvfsd[kubernetes]" with pip'
    if type(error).__name__ == "ConfigException":
        return f"{str(error)[:200].rstrip('.')}; outside a pod, set {table} kubeconfig"
    if status := getattr(error, "status", None):
        remedies = {401: "it refuses the token", 403: f"it forbids this; dvfsd needs to {rights}"}
        return f"the API server answers with status {status}: {remedies.get(status, 'it will be asked again')}"
    return f"the API server cannot be reached ({str(getattr(error, 'reason', None) or error)[-200:]})"
