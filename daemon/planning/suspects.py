"""Finds the one party whose numbers may be why a market cannot be planned."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import median

from edgefare.daemon.planning.snapshot import with_nodes
from edgefare.daemon.ports import Job
from edgefare.optimizer import Market
from edgefare.optimizer.model.market import Node, Service

Party = Service | Node

# A number is odd when it is this many powers of ten from what is usual in the market file.
ODD_DIGITS = 4


def without_suspect(job: Job, file: Market, fault: str) -> tuple[Job, str, str] | None:
    """The job without that service or node, its name, and why. None if nobody stands out."""
    market = job.market
    named = [s for s in market.services if f": {s.name} " in fault and "fails the check" in fault]
    oddities = [*_oddities(market.services, file.services), *_oddities(market.nodes, file.nodes)]
    party: Party
    if named:
        party, why = named[0], fault
    elif oddities:
        _, party, field = max(oddities, key=lambda oddity: oddity[0])
        why = f"its {field} is out of all proportion, and {fault}"
    else:
        return None
    if isinstance(party, Node):
        market = with_nodes(market, [node for node in market.nodes if node is not party])
    else:
        others = tuple(service for service in market.services if service is not party)
        market = market.model_copy(update={"services": others})
    return replace(job, market=market), party.name, why


def _oddities(
    parties: Sequence[Party], listed: Sequence[Party]
) -> Iterator[tuple[float, Party, str]]:
    known = [dict(_magnitudes(party)) for party in listed]
    for party in parties:
        for field, size in _magnitudes(party):
            usual = median([each[field] for each in known if field in each] or [0])
            if abs(size - usual) >= ODD_DIGITS:
                yield abs(size - usual), party, field


def _magnitudes(party: Party) -> Iterator[tuple[str, float]]:
    for field, value in party:
        amount = sum(value.values()) if field == "demand" else value
        if isinstance(amount, float | int) and amount > 0:
            yield field, math.log10(amount)
