"""Bills worked out from plain records, sharing no code with the ledger."""

from bisect import bisect_right
from collections import Counter
from datetime import datetime
from fractions import Fraction
from itertools import pairwise


def seconds(text):
    time = datetime.fromisoformat(text)
    return int(time.replace(microsecond=0).timestamp()) + Fraction(time.microsecond, 10**6)


def independent_sum(service, demand, allocations, start, end, slot, hold=900):
    """By each slot's last reading."""
    readings = [
        (seconds(e["time"]), e["access_point"], e["vcpu"])
        for e in demand
        if e["service"] == service
    ]
    readings.sort(key=lambda reading: reading[0])
    told = [each for each in allocations if each["service"] == service]
    times = [*(seconds(each["published"]) for each in told), end]
    total = Fraction()
    for begins in range(start, end, slot):
        last = {point: (time, vcpu) for time, point, vcpu in readings if time < begins + slot}
        wanted = {point: vcpu for point, (time, vcpu) in last.items() if begins - time <= hold}
        for each, since, until in zip(told, times, times[1:], strict=False):
            span = min(until, begins + slot) - max(since, begins)
            for node, price in each["prices"].items() if span > 0 else ():
                routed = sum(
                    Fraction(flows.get(node, 0))
                    / Fraction(each["demand"][point])
                    * Fraction(wanted.get(point, 0))
                    for point, flows in each["routing"].items()
                )
                vcpu = round(min(routed, Fraction(each.get("quota", each["vcpu"])[node])), 6)
                total += round(Fraction(vcpu) * span / 3600, 9) * Fraction(str(price))
    return total


def _spans(service, allocations, readings, start, end, slot, hold):
    """Each stretch in which nothing changes: its slot, allocation, length and readings."""
    told = [each for each in allocations if each["service"] == service]
    published = [seconds(each["published"]) for each in told]
    readings = sorted(readings, key=lambda reading: reading[0])
    cuts = {*range(start, end + 1, slot), *published}
    cuts |= {time + delay for time, *_ in readings for delay in (0, hold)}
    for since, until in pairwise(sorted(cut for cut in cuts if start <= cut <= end)):
        if count := bisect_right(published, since):
            last = {key: (time, vcpu) for time, key, vcpu in readings if time <= since}
            valid = {key: vcpu for key, (time, vcpu) in last.items() if since < time + hold}
            yield (since // slot, count), told[count - 1], float(until - since), valid


def _readings(service, events, key):
    return [(seconds(e["time"]), e[key], e["vcpu"]) for e in events if e["service"] == service]


def weighted_sum(service, demand, allocations, start, end, slot, hold=900):
    """Each reading of demand counts for as long as it held."""
    total, readings = 0.0, _readings(service, demand, "access_point")
    for _, told, length, valid in _spans(service, allocations, readings, start, end, slot, hold):
        for node, price in told["prices"].items():
            routed = sum(
                flows.get(node, 0) / told["demand"][point] * valid.get(point, 0)
                for point, flows in told["routing"].items()
            )
            total += min(routed, told.get("quota", told["vcpu"])[node]) * length / 3600 * price
    return total


def measured_sum(service, use, allocations, start, end, slot, floor, hold=900):
    """Measured use up to the quota, at least the floor in each slot, and else as planned."""
    total, used, least = 0.0, Counter(), Counter()
    readings = _readings(service, use, "node")
    for part, told, length, valid in _spans(service, allocations, readings, start, end, slot, hold):
        for node, price in told["prices"].items():
            quota, worth = told.get("quota", told["vcpu"])[node], length / 3600 * price
            planned = min(told.get("planned_vcpu", told["vcpu"]).get(node, 0), quota)
            if node in valid:
                used[part, node] += min(valid[node], quota) * worth
                least[part, node] += floor * planned * worth
            else:
                total += planned * worth
    return total + sum(max(used[key], least[key]) for key in used)
