"""A copy of one list of objects, which a watch keeps up to date."""

import logging
import random
import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from edgefare.adapters.kubernetes.api import TIMEOUT_SECONDS, Api, ApiError, Object
from edgefare.daemon.ports import ClusterError

log = logging.getLogger(__name__)

Record = TypeVar("Record")
Key = tuple[str, str]
"""A namespace and a name."""

# The server ends each watch after this long, which shows that the connection is alive.
WATCH_SECONDS = 10
# A watch that answers but has stopped telling is found out by listing again now and then.
RELIST_SECONDS = 3600
RETRY_SECONDS, POLL_SECONDS, FORBIDDEN_SECONDS = 0.5, 2, 60
# A copy counts as outdated once it could not be renewed for this long.
OUTDATED_SECONDS = 2


class Cache(Generic[Record]):
    """Keeps only what `read` makes of each object, so that other changes go unnoticed."""

    def __init__(
        self,
        api: Api,
        path: str,
        read: Callable[[Object], Record],
        *,
        optional: bool = False,
        **query: str,
    ) -> None:
        """An `optional` list that the server lacks or forbids counts as empty."""
        self._api, self._path, self._read, self._optional, self._query = (
            api,
            path,
            read,
            optional,
            query,
        )
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._records: dict[Key, Record] = {}
        self._written: dict[Key, int] = {}
        """The versions of our own writes that the watch has yet to reach."""
        self._snapshot: dict[Key, Record] | None = None
        self._fault: tuple[float, ClusterError] | None = None
        self._position, self._is_watched = "", False
        self._starting = threading.Lock()
        self.is_forbidden = False
        """An optional list counts as empty because this account may not read it."""

    def records(self) -> dict[Key, Record]:
        """The same object until something changes. Without a watch, it lists each time."""
        if not self._is_watched:
            self._list()
        elif (fault := self._fault) and time.monotonic() - fault[0] > OUTDATED_SECONDS:
            raise ClusterError(str(fault[1]))
        with self._lock:
            if self._snapshot is None:
                self._snapshot = dict(self._records)
            return self._snapshot

    def watch(self) -> None:
        """List now, and from then on follow the changes."""
        with self._starting:
            if not self._is_watched:
                self._list()
                self._is_watched, name = True, f"watch {self._path}"
                threading.Thread(target=self._follow, name=name, daemon=True).start()

    def close(self) -> None:
        self._closing.set()

    def note_write(self, stored: Object, deleted: bool = False) -> None:
        """So that the next decision does not rest on what was there before."""
        self._change(stored, deleted, is_own=True)

    def _change(self, thing: Object, deleted: bool, is_own: bool = False) -> None:
        key, version = _key(thing), _version(thing) + (is_own and deleted)
        record = None if deleted else self._read(thing)
        with self._lock:
            if version < self._written.get(key, 0) or (
                is_own and version <= _number(self._position)
            ):
                return
            if is_own:
                self._written[key] = version
            else:
                self._written.pop(key, None)
                self._position = thing["metadata"]["resourceVersion"]
            if record != self._records.get(key):
                self._snapshot = None
                if record is None:
                    del self._records[key]
                else:
                    self._records[key] = record

    def _list(self) -> None:
        found, position, is_forbidden = dict[Key, Record](), "", False
        with self._lock:
            # The list will have these writes, whatever their versions were before a restore.
            earlier = set(self._written.items())
        try:
            for page in self._api.pages(self._path, **self._query):
                found |= {_key(thing): self._read(thing) for thing in page["items"] or ()}
                position = page["metadata"].get("resourceVersion", "")
        except ApiError as error:
            if not self._optional or error.status not in (403, 404):
                raise
            is_forbidden = error.status == 403
        with self._lock:
            self.is_forbidden = is_forbidden
            self._written = {
                k: v for k, v in self._written.items() - earlier if v > _number(position)
            }
            found = {key: record for key, record in found.items() if key not in self._written}
            found |= {
                key: self._records[key] for key in self._written.keys() & self._records.keys()
            }
            if found != self._records:
                self._records, self._snapshot = found, None
            self._position = position

    def _follow(self) -> None:
        relist_at, pause = _in_about(RELIST_SECONDS), 0.0
        while not self._closing.wait(pause):
            try:
                if time.monotonic() >= relist_at or not self._position:
                    self._list()
                    relist_at, self._fault = _in_about(RELIST_SECONDS), None
                pause = self._watch_once() if self._position else FORBIDDEN_SECONDS
            except ClusterError as error:
                self._fault = (self._fault[0] if self._fault else time.monotonic(), error)
                pause = (isinstance(error, ApiError) and error.retry_after) or RETRY_SECONDS
                if not (isinstance(error, ApiError) and error.status == 429):
                    relist_at = 0  # the server may be back with an earlier state
            except Exception as error:
                log.exception("cannot follow %s", self._path)
                self._fault, relist_at, pause = (0, ClusterError(repr(error))), 0, FORBIDDEN_SECONDS

    def _watch_once(self) -> float:
        """Returns how long to pause."""
        query = self._query | {"resourceVersion": self._position}
        # A first short watch tells soon that the server is back.
        seconds = 1 if self._fault else WATCH_SECONDS
        began = time.monotonic()
        try:
            for change in self._api.watch(self._path, seconds, **query):
                kind, thing = change["type"], change["object"]
                if kind == "ERROR":  # the position has expired
                    self._position = ""
                    return RETRY_SECONDS
                if kind == "BOOKMARK":
                    self._position = thing["metadata"]["resourceVersion"]
                else:
                    self._change(thing, kind == "DELETED")
                if self._closing.is_set():
                    break
        except ApiError as error:
            if error.status not in (403, 410):
                raise
            self._position = ""  # a role that may list and not watch is served by polling
            return POLL_SECONDS if error.status == 403 else 0
        if time.monotonic() - began < 0.9 * seconds and self._has_gone_back():
            self._position = ""
        self._fault = None
        return max(RETRY_SECONDS - (time.monotonic() - began), 0)

    def _has_gone_back(self) -> bool:
        """After etcd is restored, a watch from the old position tells nothing, and no error."""
        if self._closing.is_set():
            return False
        newest = self._api.call("GET", self._path, None, timeout=TIMEOUT_SECONDS, limit="1")
        return _version(newest) < _number(self._position)


def _key(thing: Object) -> Key:
    return thing["metadata"].get("namespace", ""), thing["metadata"]["name"]


def _version(thing: Object) -> int:
    return _number(thing["metadata"].get("resourceVersion", ""))


def _number(version: str) -> int:
    """Within one kind of object, versions are numbers that rise."""
    return int(version) if version.isdecimal() else 0


def _in_about(seconds: float) -> float:
    return time.monotonic() + seconds * random.uniform(0.75, 1.25)
