"""Turns a stream of demand readings into the demand to plan for, in bounded memory."""

from edgefare.daemon.settings import Settings
from edgefare.daemon.state.memory import Bucket, Series
from edgefare.optimizer.model.market import MAX_AMOUNT

BUCKETS = 12


def add_to_window(series: Series, window: float) -> None:
    """Count the series' newest reading in its twelfth of the window."""
    start = series.time - series.time % (window / BUCKETS)
    buckets = series.buckets
    if not buckets or start > buckets[-1].start:
        buckets.append(Bucket(start, 0.0, 0, 0.0))
        del buckets[: -BUCKETS - 1]
    bucket = buckets[-1]
    bucket.total += series.vcpu
    bucket.count += 1
    bucket.peak = max(bucket.peak, series.vcpu)


def estimate(series: Series, settings: Settings, now: float) -> float:
    """Without a reading in the window the last value holds: missing is unknown, not zero."""
    earliest = now - settings.demand_window_seconds * (1 + 1 / BUCKETS)
    recent = [bucket for bucket in series.buckets if bucket.start > earliest]
    if not recent or settings.demand_estimate == "last":
        return series.vcpu
    if settings.demand_estimate == "peak":
        return max(bucket.peak for bucket in recent)
    # A mean of the buckets' means, so that a burst of readings does not outweigh the rest.
    return sum(bucket.total / bucket.count for bucket in recent) / len(recent)


def with_headroom(vcpu: float, settings: Settings) -> float:
    return min(vcpu * (1 + settings.demand_headroom), MAX_AMOUNT)
