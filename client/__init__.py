"""For providers: publish demand and terms, follow prices, and check the platform's answer."""

from edgefare.adapters.files import load_market
from edgefare.client.answer import Answer, best_answer
from edgefare.client.connection import Client
from edgefare.daemon.wire.bus import BusError
from edgefare.daemon.wire.dead_letters import DeadLetter
from edgefare.daemon.wire.records import Price, ServiceAllocation

__all__ = [
    "Answer",
    "BusError",
    "Client",
    "DeadLetter",
    "Price",
    "ServiceAllocation",
    "best_answer",
    "load_market",
]
