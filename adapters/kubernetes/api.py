"""Requests to the API server, as plain JSON and each with a deadline.

The library finds the credentials and makes the connection. Its typed models are left out: they
refuse responses that they do not expect, and drop the fields of a template that they do not know.
"""

import os
from pathlib import Path
from typing import Any

import msgspec
import urllib3
import yaml
from kubernetes import client, config

from edgefare.daemon.ports import ClusterError
from edgefare.optimizer import InputError

Object = dict[str, Any]

TIMEOUT_SECONDS = 10.0
PAGE = 1000


class ApiError(ClusterError):
    """The server answered, and said no."""

    def __init__(self, status: int, body: bytes) -> None:
        try:
            answer = msgspec.json.decode(body, type=dict)
        except ValueError:
            answer = {"message": body[:200].decode(errors="replace")}
        super().__init__(f"{answer.get('message')} (HTTP {status})")
        self.status = status
        self.details: Object = answer.get("details") or {}


class Api:
    def __init__(self, kubeconfig: Path | None, namespace: str) -> None:
        settings = client.Configuration()
        try:
            if kubeconfig is None and "KUBERNETES_SERVICE_HOST" in os.environ:
                config.load_incluster_config(client_configuration=settings)
            else:
                path = str(kubeconfig) if kubeconfig else None
                config.load_kube_config(path, client_configuration=settings, persist_config=False)
        except (config.ConfigException, OSError, yaml.YAMLError, TypeError, ValueError) as error:
            # A parser's message quotes the file, which holds keys.
            cause = error if isinstance(error, config.ConfigException | OSError) else "malformed"
            raise InputError(
                f"kubeconfig: {kubeconfig or 'the default'} cannot be used ({cause}); "
                "name a file, or set cluster to none to publish prices without placing"
            ) from None
        settings.retries = False
        self._client = client.ApiClient(settings)
        self.namespace = namespace
        self.deployments = f"/apis/apps/v1/namespaces/{namespace}/deployments"
        self.leases = f"/apis/coordination.k8s.io/v1/namespaces/{namespace}/leases"
        self.pods = f"/api/v1/namespaces/{namespace}/pods"
        self.events = f"/api/v1/namespaces/{namespace}/events"

    def call(
        self,
        method: str,
        path: str,
        body: Object | None = None,
        *,
        timeout: float = TIMEOUT_SECONDS,
        **query: str,
    ) -> Object:
        kind = "application/strategic-merge-patch+json" if method == "PATCH" else "application/json"
        try:
            request = self._client.param_serialize(
                method,
                path,
                query_params=list(query.items()),
                header_params={"Accept": "application/json", "Content-Type": kind},
                body=body,
                auth_settings=["BearerToken"],
            )
            response = self._client.call_api(*request, _request_timeout=timeout)
            data = response.read()
        except (urllib3.exceptions.HTTPError, client.ApiException, OSError) as error:
            host, cause = self._client.configuration.host, error.__cause__ or error
            raise ClusterError(f"no answer from {host}: {' '.join(str(cause).split())}") from None
        if response.status >= 300:
            raise ApiError(response.status, data)
        try:
            return msgspec.json.decode(data, type=dict)
        except ValueError:
            raise ClusterError(f"the answer to {method} {path} is not JSON") from None

    def items(self, path: str, **query: str) -> list[Object]:
        found: list[Object] = []
        while True:
            page = self.call("GET", path, None, timeout=TIMEOUT_SECONDS, limit=str(PAGE), **query)
            found += page["items"] or []
            if not page["metadata"].get("continue"):
                return found
            query["continue"] = page["metadata"]["continue"]
