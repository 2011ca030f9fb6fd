"""A bill worked out from plain records with fractions, sharing no code with the ledger."""

from datetime import datetime
from fractions import Fraction


def seconds(text):
    time = datetime.fromisoformat(text)
    return int(time.replace(microsecond=0).timestamp()) + Fraction(time.microsecond, 10**6)


def independent_sum(service, demand, allocations, start, end, slot, hold=900):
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
