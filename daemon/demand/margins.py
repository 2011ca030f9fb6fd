"""Turns a forecast's recent errors into scenarios, and into a margin for a given risk."""

import math

import numpy as np

from edgefare.daemon.demand.forecast import Floats

# Scenarios come from this many of the newest errors.
RECENT_ERRORS = 96
# With no history, the root of demand is thought to err by this share. It counts as a few errors.
PRIOR_ERROR, PRIOR_WEIGHT = 0.1, 2.0
# Beyond the errors that were seen, the margin grows by this share for each halving of the risk.
TAIL_GROWTH = 0.15


def scenarios(root: Floats, scale: Floats, errors: Floats, count: int) -> Floats:
    """[scenario, point]: the forecast plus past errors, spread evenly from low to high."""
    if not len(errors):
        return np.tile(root**2, (count, 1))
    outcomes = np.maximum(root + scale * errors[:RECENT_ERRORS], 0) ** 2
    ranks = ((np.arange(count) + 0.5) * len(outcomes) / count).astype(np.int64)
    return outcomes[np.argsort(outcomes.sum(axis=1), kind="stable")[ranks]]


def peak(root: Floats, scale: Floats, errors: Floats, weights: Floats, risk: float) -> Floats:
    """The demand that is exceeded with about this risk, counting each point by its weight.

    Each point gets a margin in proportion to its own usual excess. Their common factor is a
    conformal quantile: of the past steps' excess, summed so that no point makes up for another.
    """
    excess = np.maximum(root + scale * errors, root) ** 2 - root**2
    prior = (root + PRIOR_ERROR * scale) ** 2 - root**2
    usual = np.sqrt(((excess**2).sum(0) + PRIOR_WEIGHT * prior**2) / (len(errors) + PRIOR_WEIGHT))
    if not weights @ usual:
        weights = np.ones_like(weights)
    scores = np.sort(excess @ weights) / max(weights @ usual, 1e-300)
    rank = math.ceil((len(scores) + 1) * (1 - risk))
    if rank <= len(scores):
        return root**2 + scores[rank - 1] * usual
    halvings = math.log2(1 / (risk * (len(scores) + 1)))
    return root**2 + scores.max(initial=1.0) * (1 + TAIL_GROWTH * halvings) * usual
