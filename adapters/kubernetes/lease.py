"""Leader election through a Lease. It compares no clocks: each replica times what it sees."""

import logging
import secrets
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime

from edgefare.adapters.kubernetes.api import TIMEOUT_SECONDS, Api, ApiError, Object
from edgefare.daemon.ports import ClusterError

log = logging.getLogger(__name__)

# The leader stops this early in its lease, so that its last write lands before a successor starts.
TRUSTED_SHARE = 2 / 3
ROUNDS_PER_LEASE = 12


class LeaseElection:
    def __init__(self, api: Api, name: str, seconds: int, fit: Callable[[], bool]) -> None:
        """While `fit` is false, the Lease is neither renewed nor sought."""
        self._api, self._name, self._seconds, self._fit = api, name, seconds, fit
        self.identity = f"{socket.gethostname()}-{secrets.token_hex(4)}"
        self._standing = (0, float("-inf"))
        """The term, and until when it can be trusted; one value, as another thread reads it."""
        self._seen = ("", 0.0)
        """The Lease's version, and when it was first seen."""
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._campaign, name="lease", daemon=True)
        self._thread.start()

    def term(self) -> int | None:
        term, trusted_until = self._standing
        return term if time.monotonic() < trusted_until else None

    def close(self) -> None:
        """Hand the Lease back, so that a standby need not wait for it to run out."""
        self._closing.set()
        self._thread.join()
        self._standing = (0, float("-inf"))
        with suppress(ClusterError):
            lease = self._call("GET")
            if lease["spec"].get("holderIdentity") == self.identity:
                lease["spec"]["holderIdentity"] = ""
                self._call("PUT", lease)

    def _campaign(self) -> None:
        failing = False
        while not self._closing.is_set():
            try:
                if self._fit():
                    self._try_to_hold()
                failing = False
            except ClusterError as error:
                lost_the_race = isinstance(error, ApiError) and error.status == 409
                if not failing and not lost_the_race:
                    log.warning("cannot use the Lease %s: %s", self._name, error)
                failing = not lost_the_race
                if isinstance(error, ApiError) and error.retry_after:
                    self._closing.wait(min(error.retry_after, self._seconds / 3))
            except Exception:
                # Without this thread the replica would never lead again, and nobody would know.
                log.exception("cannot use the Lease %s", self._name)
            self._closing.wait(min(1.0, self._seconds / ROUNDS_PER_LEASE))

    def _try_to_hold(self) -> None:
        lease = self._read()
        spec, asked = lease.setdefault("spec", {}), time.monotonic()
        holder, version = spec.get("holderIdentity"), lease["metadata"].get("resourceVersion", "")
        if version != self._seen[0]:
            self._seen = (version, asked)
        stamp = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        if holder != self.identity:
            self._standing = (self._standing[0], float("-inf"))
            if holder and asked - self._seen[1] < spec.get("leaseDurationSeconds", self._seconds):
                return
            spec |= {"acquireTime": stamp, "leaseTransitions": spec.get("leaseTransitions", -1) + 1}
        spec |= {
            "holderIdentity": self.identity,
            "leaseDurationSeconds": self._seconds,
            "renewTime": stamp,
        }
        self._call("PUT" if version else "POST", lease)
        term = self.term() or self._standing[0] + 1
        self._standing = (term, asked + self._seconds * TRUSTED_SHARE)

    def _read(self) -> Object:
        try:
            return self._call("GET")
        except ApiError as error:
            if error.status != 404:
                raise
        return {"metadata": {"name": self._name}}

    def _call(self, method: str, lease: Object | None = None) -> Object:
        path = self._api.leases if method == "POST" else f"{self._api.leases}/{self._name}"
        return self._api.call(method, path, lease, timeout=min(TIMEOUT_SECONDS, self._seconds / 3))
