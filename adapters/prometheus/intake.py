"""The metrics of reading events."""

from collections.abc import Iterator

from edgefare.adapters.prometheus.metric import Metric
from edgefare.daemon.intake_status import IntakeStatus


def intake_metrics(status: IntakeStatus) -> Iterator[Metric]:
    topic = ("topic",)
    yield from (
        Metric("consumer_lag", "Offsets not yet read.", status.lag, topic),
        Metric("events_accepted_total", "Events that changed the state.", status.accepted, topic),
        Metric("events_ignored_total", "Late and repeated events.", status.ignored, topic),
        Metric("events_rejected_total", "Dead letters.", status.rejected, ("topic", "reason")),
    )
