"""Turns readings of demand and published allocations into usage records.

The ledger is saved in the transaction that publishes its records and the offsets of its readings,
so each counts once, whatever happens to the daemon.
"""

from bisect import bisect_left
from collections.abc import Collection, Iterator
from decimal import Decimal

from msgspec import Struct

from edgefare.daemon.settings import Settings
from edgefare.daemon.wire.records import ServiceAllocation
from edgefare.daemon.wire.usage import SECOND, Charge, Rules, Tariff, Usage, metered, moment, netted

# A slot stays open this long after its end, so that a reading under way needs no correction.
GRACE_SECONDS = 1
# After an outage, so that no turn of the loop and no transaction grows long.
MOST_SLOTS_AT_ONCE = 20
# How much longer slots can be corrected while their topic is unreadable or throttled.
UNREAD_SECONDS = 86_400


class Account(Struct):
    """Of one service, as far back as a late reading can reach."""

    provider: str | None = None
    readings: dict[str, list[tuple[int, float]]] = {}
    """By access point, the last of each slot."""
    tariffs: list[Tariff] = []
    charged: dict[int, list[Charge]] = {}
    """By the start of the slot."""
    has_late_reading: bool = False
    total: Decimal = Decimal(0)


class Ledger(Struct):
    rules: Rules
    metered_to: int
    accounts: dict[str, Account] = {}
    undelivered: list[Usage] = []
    """Copies for providers whose topics could not be written."""
    is_shut: bool = False

    @property
    def slot(self) -> int:
        return self.rules.slot_seconds * SECOND


def opened(ledger: Ledger | None, settings: Settings, now: float) -> Ledger:
    """Under new rules, what is already charged stays as it is."""
    rules = Rules(settings.meter_seconds, settings.stale_after_seconds, settings.late_usage_seconds)
    start = int(now // rules.slot_seconds) * rules.slot_seconds * SECOND
    if ledger is None:
        return Ledger(rules, start)
    if ledger.is_shut:
        ledger.metered_to, ledger.is_shut = max(start, ledger.metered_to), False
    if ledger.rules != rules:
        ledger.rules = rules
        for account in ledger.accounts.values():
            account.charged = {}
    return ledger


def shut(ledger: Ledger) -> None:
    """The time without billing is never billed, and what has been booked stays."""
    ledger.is_shut = True
    for service, account in ledger.accounts.items():
        ledger.accounts[service] = Account(account.provider, total=account.total)


def note_reading(
    ledger: Ledger, service: str, point: str, time: int, vcpu: float, arrived: float
) -> None:
    if arrived - time / SECOND > ledger.rules.late_seconds:
        return
    if (account := ledger.accounts.get(service)) is None:
        account = ledger.accounts[service] = Account()
    series, start = (
        account.readings.setdefault(point, []),
        time - (time - ledger.metered_to) % ledger.slot,
    )
    place = bisect_left(series, (start,))
    if place == len(series) or series[place][0] >= start + ledger.slot:
        series.insert(place, (time, vcpu))
    elif series[place][0] <= time:
        series[place] = time, vcpu
    account.has_late_reading |= time < ledger.metered_to


def publication_time(ledger: Ledger, service: str, now: float) -> int:
    """Never before what has been metered or published, even if the clock is set back."""
    tariffs = ledger.accounts[service].tariffs if service in ledger.accounts else []
    return max(round(now * SECOND), ledger.metered_to, *(each.since for each in tariffs[-1:]))


def note_allocation(ledger: Ledger, allocation: ServiceAllocation, provider: str | None) -> None:
    account = ledger.accounts.setdefault(allocation.service, Account())
    account.tariffs.append(Tariff.of(allocation))
    if allocation.demand:  # one that has left is still billed to its last provider
        account.provider = provider


def close_slots(
    ledger: Ledger, settings: Settings, now: float, unread: Collection[str | None]
) -> list[Usage]:
    """The records of the slots that have ended, and corrections of earlier ones.

    `unread` names the providers whose readings are held up; None stands for the shared topic.
    """
    records: list[Usage] = []
    for _ in range(MOST_SLOTS_AT_ONCE):
        if ledger.metered_to + ledger.slot > (now - GRACE_SECONDS) * SECOND:
            break
        for service, account in ledger.accounts.items():
            records += _book(ledger, service, account, settings, now)
        ledger.metered_to += ledger.slot
        for account in ledger.accounts.values():
            reach = ledger.rules.late_seconds + UNREAD_SECONDS * (account.provider in unread)
            _forget(account, ledger.metered_to - round(reach * SECOND) - 2 * ledger.slot)
    return records


def _book(
    ledger: Ledger, service: str, account: Account, settings: Settings, now: float
) -> Iterator[Usage]:
    starts = [*(account.charged if account.has_late_reading else ()), ledger.metered_to]
    account.has_late_reading = False
    for start in starts:
        charges = metered(start, ledger.rules, account.readings, account.tariffs)
        news = netted(charges, less=account.charged.get(start, ()))
        account.charged[start], is_correction = charges, start < ledger.metered_to
        # A slot without use is recorded too, as it shows how far the ledger is complete.
        if news or (not is_correction and any(tariff.held for tariff in account.tariffs)):
            record = Usage(
                version=1,
                time=moment(round(now * SECOND)),
                market=settings.name,
                service=service,
                start=moment(start),
                end=moment(start + ledger.slot),
                booked=moment(ledger.metered_to),
                currency=settings.currency,
                charges=tuple(news),
                rules=ledger.rules,
                provider=account.provider,
                correction=is_correction,
            )
            account.total += record.amount
            yield record


def _forget(account: Account, oldest: int) -> None:
    account.charged = {start: own for start, own in account.charged.items() if start >= oldest}
    while account.tariffs[1:] and account.tariffs[1].since <= oldest:
        del account.tariffs[0]
    for series in account.readings.values():
        del series[: max(bisect_left(series, (oldest,)) - 1, 0)]
