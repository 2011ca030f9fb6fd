"""Simulated annealing over prices and placement.

A trial may overfill a node or exceed the limits on change, at a fine that rises for as long as
the kept plan does so. Only plans that fit are remembered as the best.
"""

from typing import NamedTuple

import numpy as np

from edgefare.optimizer.engine.anneal.draft import (
    TRIAL,
    Draft,
    answer,
    conclude,
    new_draft,
    reopen,
)
from edgefare.optimizer.engine.anneal.kinds import (
    Kind,
    adjust_weights,
    chance,
    credit,
    pick_kind,
    roll,
)
from edgefare.optimizer.engine.anneal.moves import KINDS, TRANSFER, involve_neighbours, propose
from edgefare.optimizer.engine.anneal.softness import worth_of_room
from edgefare.optimizer.engine.arrays import Floats, Record, Records, new_records
from edgefare.optimizer.engine.jit import Meter, entry, halted, inlined, kernel
from edgefare.optimizer.engine.response.menus import Menus, new_menus
from edgefare.optimizer.engine.tables import OFF, Decision, Tables, margin, new_decision
from edgefare.optimizer.engine.tolerances import FIT, LEAST_MONEY, SAME_PRIORITY

_KEPT, _TRIED, _BEST = range(3)


class Schedule(Record):
    hot: float  # the temperature at progress 0
    cold: float  # and at progress 1
    progress: float
    since: float  # the progress at which the stage began
    until: float  # and at which it ends
    pace: float  # progress for a unit of work
    give: float  # in node sizes per unit of price; unless 0, capacity is soft and no plan is best
    waiver_fine: float
    excess_fine: float
    trials: int
    loaded: bool  # the plan was just loaded, and is kept whatever it scores
    landed: bool  # a kept plan has fitted in this stage


class Scorecard(Record):
    waived: float
    excess: float
    profit: float
    overflow: float
    merit: float  # the profit less all fines


class Annealing(NamedTuple):
    schedule: Records[Schedule]  # one record
    scores: Records[Scorecard]  # of the kept, the tried and the best plan
    fines: Floats  # [j], for each vCPU too many
    rents: Floats  # [j]: what a vCPU is thought to be worth
    kinds: Records[Kind]
    draft: Draft
    menus: Menus
    best: Decision


_MENU_SLOTS = 1 << 19  # bounds the memory for answers, of which old ones seldom recur


def new_annealing(tables: Tables, seed: int) -> Annealing:
    scores = new_records(Scorecard, 3)
    scores[_BEST] = (np.inf, np.inf, -np.inf, 0, 0)
    return Annealing(
        new_records(Schedule, 1),
        scores,
        np.zeros(len(tables.nodes)),
        np.zeros(len(tables.nodes)),
        new_records(Kind, KINDS if tables.terms["quotas"][0] else TRANSFER, np.ones),
        new_draft(tables, seed),
        new_menus(tables, _MENU_SLOTS),
        new_decision(tables),
    )


def best_score(annealing: Annealing) -> tuple[float, float, float]:
    """Priority waived, excess over the limits, and profit."""
    best = annealing.scores[_BEST]
    return float(best["waived"]), float(best["excess"]), float(best["profit"])


_BASE_WEIGHT = 0.15  # small, since most kinds of move pay only at some temperatures
# Fines and weights change after about one trial for each node.
_REVIEW_TRIALS, _REVIEW_NODES = 20, 60
_WORK_A_TRIAL, _WORK_A_RECORD = 30, 2  # what it takes to propose a move and to copy the draft


@entry
def anneal(tables: Tables, annealing: Annealing, meter: Meter) -> None:
    """Work until halted, or until the progress reaches `until`."""
    schedule, draft = annealing.schedule[0], annealing.draft
    kept, tried = annealing.scores[_KEPT], annealing.scores[_TRIED]
    services, nodes = tables.pairs.shape
    while schedule.progress < schedule.until and not halted(meter):
        before, kind = meter[0].work, pick_kind(annealing.kinds, draft)
        temperature = schedule.hot * (schedule.cold / schedule.hot) ** schedule.progress
        threshold = kept.merit + temperature * np.log(chance(draft))
        if not schedule.loaded:
            propose(tables, draft, kind, _pick_node(tables, annealing))
            if _is_rationed(tables, schedule):
                involve_neighbours(tables, draft)
        keep = _try(tables, annealing, -np.inf if schedule.loaded else threshold, meter)
        if keep and not schedule.give:
            schedule.landed |= tried.overflow == 0
            _remember_if_best(annealing, tried)
        gain = tried.merit - kept.merit if keep and not schedule.loaded else 0.0
        conclude(draft, keep)
        if schedule.loaded and not keep:
            schedule.progress = 1.0
        if keep:
            annealing.scores[_KEPT] = tried
        schedule.loaded = False
        meter[0].work += _WORK_A_TRIAL + _WORK_A_RECORD * (nodes + services)
        credit(annealing.kinds[kind], gain, temperature, meter[0].work - before)
        schedule.trials += 1
        if schedule.trials % (_REVIEW_TRIALS + min(nodes, _REVIEW_NODES)) == 0:
            _adjust_fines(tables, annealing)
            adjust_weights(annealing.kinds, _BASE_WEIGHT)
        schedule.progress += schedule.pace * (meter[0].work - before)


@inlined
def _is_rationed(tables: Tables, schedule: Schedule) -> bool:
    return tables.terms[0].quotas and not schedule.give


@inlined
def _pick_node(tables: Tables, annealing: Annealing) -> int:
    """Often one that is overfull, if there is any."""
    draft, nodes = annealing.draft, len(tables.nodes)
    j = roll(draft, nodes)
    if annealing.scores[_KEPT].overflow and roll(draft, 2):
        for _ in range(nodes):
            if _overflow(tables, annealing, j):
                break
            j = roll(draft, nodes)
    return j


@inlined
def _try(tables: Tables, annealing: Annealing, threshold: float, meter: Meter) -> bool:
    """Whether the trial reaches the threshold. Services answer only while it still can."""
    draft, tried, services = annealing.draft, annealing.scores[_TRIED], len(tables.services)
    changes, rationed = 0, _is_rationed(tables, annealing.schedule[0])
    for k in range(services):
        tenant = draft.tenants[TRIAL, k]
        if tenant.changed:
            reopen(tables, draft, k, rationed)
            changes += 1
            if rationed and annealing.schedule[0].loaded:  # those in need are cut last
                tenant.follows = tables.services[k].waivable
    if changes == 0:
        return False
    turns = services * (1 + rationed)
    for turn in range(turns + 1):
        k, follows = turn % services, turn >= services
        tenant = draft.tenants[TRIAL, k]
        if turn == turns or (tenant.changed and tenant.follows == follows):
            meter[0].work += len(tables.nodes) + services
            _score(tables, annealing, tried)
            if tried.merit < threshold:
                return False
            if turn < turns and not answer(tables, draft, annealing.menus, k, rationed, meter):
                return False
    return True


_LEAST_OVERFLOW = 0.02  # as a share of the node, so that even a slight excess is worth mending


@inlined
def _overflow(tables: Tables, annealing: Annealing, j: int) -> float:
    """vCPU too many; a lack of storage counts as part of the node."""
    site, node = annealing.draft.sites[TRIAL, j], tables.nodes[j]
    over = 0.0 if annealing.schedule[0].give else max(site.load - node.vcpu * (1 + FIT), 0.0)
    over += node.vcpu * site.crowding
    return over + _LEAST_OVERFLOW * node.vcpu if over else 0.0


@kernel
def _score(tables: Tables, annealing: Annealing, score: Scorecard) -> None:
    """Hopes for the best from services that have yet to answer."""
    draft, schedule = annealing.draft, annealing.schedule[0]
    waived, steps, moves, profit, overflow, fines = 0.0, 0, 0, 0.0, 0.0, 0.0
    for j in range(len(tables.nodes)):
        site, node = draft.sites[TRIAL, j], tables.nodes[j]
        rent, give = annealing.rents[j], schedule.give * node.vcpu
        profit -= node.reprice_charge * (site.level != node.last_level)
        if site.level == OFF:
            if give:
                profit += max(worth_of_room(node.vcpu, rent, give) - node.fixed_cost, 0.0)
            continue
        earned, sold = margin(tables, j, tables.price[j, site.level]), site.load
        if site.pending and earned > 0:
            sold = max(sold, node.vcpu + (earned - rent) * give)
        if give:
            profit += earned * sold + worth_of_room(node.vcpu - sold, rent, give)
        else:
            profit += earned * min(sold, node.vcpu)
        profit -= node.fixed_cost
        steps += tables.excess_steps[j, site.level]
        over = _overflow(tables, annealing, j)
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
def _remember_if_best(annealing: Annealing, score: Scorecard) -> None:
    best, draft = annealing.scores[_BEST], annealing.draft
    if score.overflow > 0 or score.waived > best.waived * (1 + SAME_PRIORITY):
        return
    if score.waived >= best.waived * (1 - SAME_PRIORITY):
        gain = score.profit - best.profit
        if score.excess > best.excess or (score.excess == best.excess and gain <= LEAST_MONEY):
            return
    annealing.scores[_BEST] = score
    for j in range(draft.sites.shape[1]):
        annealing.best.level[j] = draft.sites[TRIAL, j].level
    for k in range(draft.tenants.shape[1]):
        annealing.best.waived[k] = draft.tenants[TRIAL, k].waived
        for j in range(draft.sites.shape[1]):
            annealing.best.placed[k, j] = draft.leases[TRIAL, k, j].placed
            annealing.best.quota[k, j] = draft.leases[TRIAL, k, j].vcpu


_LEAST_FINE = 0.05  # in top prices: overfilling is never free
_LANDING_RISE = 1e9  # what the least fine is multiplied by over a stage in which no plan fits
_FINE_RISE, _FINE_FALL = 1.2, 0.99  # quickly up and slowly down, so that plans mostly fit
_MOST_FINE = 1e9  # in top prices: beyond any profit, yet finite
_EXCESS_RISE, _EXCESS_FALL = 1.1, 0.95  # the same for the fine on exceeding the limits on change
_MOST_EXCESS_FINE = 0.01  # as a share of the fine for waivers, which must weigh more


@kernel
def _adjust_fines(tables: Tables, annealing: Annealing) -> None:
    schedule, kept = annealing.schedule[0], annealing.scores[_KEPT]
    top_price = tables.terms[0].top_price
    least = _LEAST_FINE * top_price
    if not schedule.landed and not schedule.give:  # a stage that is running out of time must land
        part = (schedule.progress - schedule.since) / (schedule.until - schedule.since)
        least *= _LANDING_RISE**part
    for j in range(len(tables.nodes)):
        factor = _FINE_RISE if _overflow(tables, annealing, j) else _FINE_FALL
        annealing.fines[j] = min(max(annealing.fines[j] * factor, least), _MOST_FINE * top_price)
    fine = schedule.excess_fine * (_EXCESS_RISE if kept.excess else _EXCESS_FALL)
    schedule.excess_fine = min(max(fine, schedule.cold), _MOST_EXCESS_FINE * schedule.waiver_fine)
    _score(tables, annealing, kept)
