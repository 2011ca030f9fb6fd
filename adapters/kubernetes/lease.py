"""Leader election through a Lease. It compares no clocks: each replica times what it sees."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime

from edgefare.adapters.campaign import Campaign
from edgefare.adapters.kubernetes.api import TIMEOUT_SECONDS, Api, ApiError, Object
from edgefare.daemon.ports import ClusterError

log = logging.getLogger(__name__)

ROUNDS_PER_LEASE = 12


class LeaseElection(Campaign):
    def __init__(self, api: Api, name: str, seconds: int, fit: Callable[[], bool]) -> None:
        self._api, self._name = api, name
        self._seen = ("", 0.0)
        """The Lease's version, and when it was first seen."""
        super().__init__("lease", seconds, fit)

    def close(self) -> None:
        """Hand the Lease back, so that a standby need not wait for it to run out."""
        self._stop(None)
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
            self._step_down()
            if holder and asked - self._seen[1] < spec.get("leaseDurationSeconds", self._seconds):
                return
            spec |= {"acquireTime": stamp, "leaseTransitions": spec.get("leaseTransitions", -1) + 1}
        spec |= {
            "holderIdentity": self.identity,
            "leaseDurationSeconds": self._seconds,
            "renewTime": stamp,
        }
        self._call("PUT" if version else "POST", lease)
        self._hold(asked)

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
