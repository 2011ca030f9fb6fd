"""The topics, by their names without the prefix."""

from enum import StrEnum


class Topic(StrEnum):
    DEMAND = "demand"
    NODE_STATUS = "node-status"
    PROVIDER_PRICES = "provider-prices"
    CONTROL = "control"
    PRICES = "prices"
    ALLOCATIONS = "allocations"
    PLANS = "plans"
    STATE = "state"
    DEAD_LETTERS = "dead-letters"


INPUTS = (Topic.DEMAND, Topic.NODE_STATUS, Topic.PROVIDER_PRICES, Topic.CONTROL)
OUTPUTS = tuple(topic for topic in Topic if topic not in INPUTS)
