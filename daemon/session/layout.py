"""How the daemon's memory is divided into documents, so that only what has changed is written.

A small memory is the one document `memory`, as every release reads it. A large one is *split*.
Its readings, and the offsets that cover them, are then saved only now and then: after a takeover
the newer ones are read from their topics again.
"""

from bisect import bisect_left
from collections.abc import Collection, Mapping
from typing import Any

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from edgefare.daemon.demand.series import Series
from edgefare.daemon.ledger.accounts import Account, Ledger
from edgefare.daemon.ledger.retention import slots_in
from edgefare.daemon.state.memory import Fact, FileField, Memory
from edgefare.daemon.wire.metering import Tariff
from edgefare.daemon.wire.usage import Charge

MEMORY, LEDGER, SLOT, TARIFF, DEMAND = "memory", "ledger", "slot", "tariff", "demand"
# Fields of the memory with a document for each of their keys, and with one in all.
_BY_KEY: dict[str, Any] = {DEMAND: Series, "surges": float, "delays": Fact}
_FILE_FIELDS = "file_fields"

Documents = dict[str, bytes | None]
"""By name. None withdraws one."""


class _Slot(Struct, array_like=True):
    """One service's part of the ledger for one slot. Columns compress better than rows."""

    keys: list[str]
    counts: list[int]
    times: list[int]
    """From the slot's start."""
    vcpu: list[float]
    charged: dict[int, list[Charge]]
    unbilled: dict[int, dict[str, int]]
    open_until: dict[int, int]


def whole(memory: Memory) -> bytes:
    return msgspec.json.encode(replace(memory, histories={}, is_split=False))


def always_saved(memory: Memory, saved: Collection[str]) -> Documents:
    """The parts of a split memory that go into every commit, unless they are as before.

    A tariff never changes, so those that are `saved` are not encoded again.
    """
    encode, ledger = msgspec.json.encode, memory.ledger
    emptied: dict[str, Any] = {name: {} for name in (*_BY_KEY, _FILE_FIELDS, "histories")}
    # An earlier release that takes over meters on from there, and so bills nothing twice.
    brief = ledger and Ledger(ledger.rules, ledger.metered_to, clock=ledger.clock)
    found: Documents = {
        MEMORY: encode(replace(memory, **emptied, ledger=brief, is_split=True)),
        _FILE_FIELDS: encode(memory.file_fields),
    }
    for field in _BY_KEY.keys() - {DEMAND}:
        found |= _by_key(memory, field, saved)
    for service, account in ledger.accounts.items() if ledger else ():
        for tariff in account.tariffs:
            # The last may have been replaced within its microsecond.
            if (name := _tariff_name(service, tariff)) not in saved or tariff is account.tariffs[
                -1
            ]:
                found[name] = encode(tariff)
    return found


def with_readings(
    memory: Memory, changed: Collection[tuple[str, int]] | None, saved: Collection[str]
) -> Documents:
    """The other parts. `changed` has the ledger's services and buckets; None if it is shut."""
    found, ledger = _by_key(memory, DEMAND, saved), memory.ledger
    if ledger is None or changed is None:
        found |= dict.fromkeys(_of_kind(saved, SLOT))
    if ledger is None:
        return found
    kept = {_tariff_name(name, t) for name, own in ledger.accounts.items() for t in own.tariffs}
    found |= {name: None for name in _of_kind(saved, TARIFF) if name not in kept}
    emptied: dict[str, Any] = {
        name: {} for name in ("readings", "charged", "unbilled", "open_until")
    }
    accounts = {name: replace(own, **emptied, tariffs=[]) for name, own in ledger.accounts.items()}
    found[LEDGER] = msgspec.json.encode(replace(ledger, accounts=accounts, clock=0))
    for service, bucket in changed or ():
        slot = _slot(ledger.accounts[service], bucket, bucket + ledger.slot)
        found[f"{SLOT}/{bucket}/{service}"] = msgspec.json.encode(slot) if slot else None
    return found


def join(memory: Memory, documents: Mapping[str, bytes]) -> None:
    """Put the parts of a split memory back into it. Raises `ValueError` for one that is damaged."""
    decode = msgspec.json.decode
    memory.file_fields = decode(documents.get(_FILE_FIELDS, b"{}"), type=dict[str, FileField])
    for field, kind in _BY_KEY.items():
        for name in _of_kind(documents, field):
            own = decode(documents[name], type=dict[str, kind])  # type: ignore[valid-type]
            getattr(memory, field)[name.partition("/")[2]] = own
    if memory.ledger is None:
        return
    ledger = replace(decode(documents[LEDGER], type=Ledger), clock=memory.ledger.clock)
    parts = [
        (name.split("/", 2), documents[name])
        for kind in (TARIFF, SLOT)
        for name in _of_kind(documents, kind)
    ]
    for (kind, time, service), document in sorted(parts, key=lambda part: int(part[0][1])):
        account = ledger.accounts.setdefault(service, Account())
        if kind == TARIFF:
            account.tariffs.append(decode(document, type=Tariff))
        else:
            _add_slot(account, int(time), decode(document, type=_Slot))
    memory.ledger = ledger


def is_part(name: str) -> bool:
    return name.partition("/")[0] in (LEDGER, SLOT, TARIFF, _FILE_FIELDS, *_BY_KEY)


def _tariff_name(service: str, tariff: Tariff) -> str:
    return f"{TARIFF}/{tariff.since}/{service}"


def _of_kind(names: Collection[str], kind: str) -> list[str]:
    return [name for name in names if name.startswith(f"{kind}/")]


def _by_key(memory: Memory, field: str, saved: Collection[str]) -> Documents:
    found = {
        f"{field}/{key}": msgspec.json.encode(own) for key, own in getattr(memory, field).items()
    }
    return dict.fromkeys(_of_kind(saved, field)) | found


def _slot(account: Account, bucket: int, end: int) -> _Slot | None:
    starts = slots_in(account, bucket, end)
    by_start = account.charged, account.unbilled, account.open_until
    slot = _Slot([], [], [], [], *({s: own[s] for s in starts if s in own} for own in by_start))  # type: ignore[arg-type]
    for key, series in account.readings.items():
        if inside := series[bisect_left(series, (bucket,)) : bisect_left(series, (end,))]:
            slot.keys.append(key)
            slot.counts.append(len(inside))
            slot.times += [time - bucket for time, _ in inside]
            slot.vcpu += [vcpu for _, vcpu in inside]
    return slot if slot.keys or starts else None


def _add_slot(account: Account, bucket: int, slot: _Slot) -> None:
    readings = zip((bucket + time for time in slot.times), slot.vcpu, strict=True)
    for key, count in zip(slot.keys, slot.counts, strict=True):
        account.readings.setdefault(key, []).extend(next(readings) for _ in range(count))
    account.charged |= slot.charged
    account.unbilled |= slot.unbilled
    account.open_until |= slot.open_until
