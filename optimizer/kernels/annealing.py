"""Simulated annealing over prices and placement.

A trial may overfill a node or exceed the limits on change, at a fine that rises for as long as
the kept plan does so. Only plans that fit are remembered as the best.
"""

from typing import NamedTuple

import numpy as np

from edgefare.optimizer.kernels.draft import TRIAL, Draft, answer, conclude, new_draft, roll
from edgefare.optimizer.kernels.jit import Array, Record, entry, halted, kernel, record
from edgefare.optimizer.kernels.menus import Menus, new_menus
from edgefare.optimizer.kernels.moves import KINDS, propose
from edgefare.optimizer.kernels.tables import FIT, OFF, Decision, Tables, margin, new_decision

_KEPT, _TRIED, _BEST = range(3)

# The temperature falls from `hot` to `cold` as `progress` goes to 1, by `pace` a unit of work.
SCHEDULE = record("hot cold progress pace waiver_fine excess_fine", "trials", "loaded")
SCORE = record("waived excess profit overflow merit")
KIND = record("tried taken work")


class Annealing(NamedTuple):
    schedule: Array  # one SCHEDULE record
    scores: Array  # of the kept, the tried and the best plan
    fines: Array  # [j], for each vCPU too many
    kinds: Array
    draft: Draft
    menus: Menus
    best: Decision


def new_annealing(tables: Tables, seed: int) -> Annealing:
    scores = np.zeros(3, SCORE)
    scores[_BEST] = (np.inf, np.inf, -np.inf, 0, 0)
    return Annealing(
        np.zeros(1, SCHEDULE),
        scores,
        np.zeros(len(tables.nodes)),
        np.zeros(KINDS, KIND),
        new_draft(tables, seed),
        new_menus(tables, False),
        new_decision(tables),
    )


def best_score(annealing: Annealing) -> tuple[float, float, float]:
    """Priority waived, excess over the limits, and profit."""
    return annealing.scores[_BEST].item()[:3]


@entry
def anneal(tables: Tables, annealing: Annealing, meter: Array) -> None:
    """Work until halted, or until the schedule ends."""
    schedule, draft = annealing.schedule[0], annealing.draft
    kept, tried = annealing.scores[_KEPT], annealing.scores[_TRIED]
    services, nodes = tables.pairs.shape
    while schedule.progress < 1 and not halted(meter):
        before, kind = meter[0].work, roll(draft, KINDS)
        temperature = schedule.hot * (schedule.cold / schedule.hot) ** schedule.progress
        threshold = kept.merit + temperature * np.log((1 + roll(draft, 1 << 30)) / (1 << 30))
        if not schedule.loaded:
            propose(tables, draft, kind)
        valid = True
        for k in range(services):
            if valid and draft.tenants[TRIAL, k].changed:
                valid = answer(tables, draft, annealing.menus, k, meter)
        _score(tables, annealing, tried)
        if valid:
            _remember_if_best(annealing, tried)
        keep = schedule.loaded or (valid and tried.merit >= threshold)
        annealing.kinds[kind].tried += 1
        annealing.kinds[kind].taken += keep and tried.merit > kept.merit + 1e-9
        conclude(draft, keep)
        if keep:
            annealing.scores[_KEPT] = tried
        if schedule.loaded and not valid:
            schedule.progress = 1.0
        schedule.loaded = False
        schedule.trials += 1
        if schedule.trials % (4 * nodes) == 0:
            _adjust_fines(tables, annealing)
        meter[0].work += 100 + 5 * (nodes + services)
        annealing.kinds[kind].work += meter[0].work - before
        schedule.progress += schedule.pace * (meter[0].work - before)


@kernel
def _overflow(tables: Tables, draft: Draft, j: int) -> float:
    """vCPU too many; a lack of storage counts as part of the node."""
    site, node = draft.sites[TRIAL, j], tables.nodes[j]
    over = max(site.load - node.vcpu * (1 + FIT), 0.0)
    if site.stored > node.storage * (1 + 1e-12):
        over += node.vcpu * (1.2 - node.storage / site.stored)
    return over + 0.02 * node.vcpu if over else 0.0


@kernel
def _score(tables: Tables, annealing: Annealing, score: Record) -> None:
    draft, schedule = annealing.draft, annealing.schedule[0]
    waived, steps, moves, profit, overflow, fines = 0.0, 0, 0, 0.0, 0.0, 0.0
    for j in range(len(tables.nodes)):
        site, node = draft.sites[TRIAL, j], tables.nodes[j]
        if site.level != OFF:
            profit += margin(tables, j, site.level) * min(site.load, node.vcpu) - node.fixed_cost
            steps += tables.excess_steps[j, site.level]
            over = _overflow(tables, draft, j)
            overflow, fines = overflow + over, fines + over * annealing.fines[j]
    for k in range(len(tables.services)):
        tenant = draft.tenants[TRIAL, k]
        profit, moves = profit - tenant.cost, moves + tenant.moves
        waived += tenant.waived * tables.services[k].priority
    score.waived, score.profit, score.overflow = waived, profit, overflow
    score.excess = steps + max(moves - tables.terms[0].max_moves, 0)
    score.merit = profit - fines - schedule.waiver_fine * waived
    score.merit -= schedule.excess_fine * score.excess


@kernel
def _remember_if_best(annealing: Annealing, score: Record) -> None:
    best, draft = annealing.scores[_BEST], annealing.draft
    if score.overflow > 0 or score.waived > best.waived * (1 + 1e-12):
        return
    if score.waived >= best.waived * (1 - 1e-12):
        gain = score.profit - best.profit
        if score.excess > best.excess or (score.excess == best.excess and gain <= 1e-12):
            return
    annealing.scores[_BEST] = score
    for j in range(draft.sites.shape[1]):
        annealing.best.level[j] = draft.sites[TRIAL, j].level
    for k in range(draft.tenants.shape[1]):
        annealing.best.waived[k] = draft.tenants[TRIAL, k].waived
        for j in range(draft.sites.shape[1]):
            annealing.best.placed[k, j] = draft.leases[TRIAL, k, j].placed


@kernel
def _adjust_fines(tables: Tables, annealing: Annealing) -> None:
    schedule, kept, top_price = annealing.schedule[0], annealing.scores[_KEPT], 0.0
    top_price = tables.terms[0].top_price
    for j in range(len(tables.nodes)):
        factor = 1.2 if _overflow(tables, annealing.draft, j) else 0.99
        annealing.fines[j] = min(max(annealing.fines[j] * factor, 0.05 * top_price), 1e9 * top_price)
    fine = schedule.excess_fine * (1.1 if kept.excess else 0.95)
    schedule.excess_fine = min(max(fine, schedule.cold), 0.01 * schedule.waiver_fine)
    _score(tables, annealing, kept)
