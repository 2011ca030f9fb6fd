"""The random changes that local search tries.

Good plans give most nodes to one service each, which buys all of it, and let a few share the
rest. So the moves hand over and exchange whole nodes as well as single placements.
"""

import numpy as np

from edgefare.optimizer.engine.anneal.draft import KEPT, TRIAL, Draft, place, remove, reprice
from edgefare.optimizer.engine.anneal.kinds import roll
from edgefare.optimizer.engine.jit import kernel
from edgefare.optimizer.engine.tables import OFF, Tables

KINDS = 15
ADD, DROP, SHIFT, DEDICATE, REPLACE, SWAP_NODES, SWAP_PLACES, SWAP_MENUS = range(8)
STEP_PRICE, STEP_MENU, JOIN, CLONE, REGRADE, REBUILD, TRANSFER = range(8, KINDS)


_NEWCOMER_ODDS = 4  # one added placement in this many is for any service, not for a tenant
# A swap is likelier to fit if the sizes are within this share.
_LIKE_NODE_TRIES, _LIKE_SIZE = 8, 0.2
_STRIDE_PART = 4  # a price moves by up to its count of levels over this, and mostly by less
# A changed service is waived once in this many trials, since waivers seldom pay.
_STAY_WAIVED_ODDS, _WAIVE_ODDS = 4, 50


@kernel
def propose(tables: Tables, draft: Draft, kind: int, j: int) -> None:
    """Change the trial by one move of this kind, mostly about node j."""
    services, nodes = tables.pairs.shape
    k, other = roll(draft, services), roll(draft, nodes)
    if not draft.tenants[KEPT, k].waived and roll(draft, 2):
        k = _service_in_need(draft, k)
    tenant, step = _tenant_of(draft, j), 2 * roll(draft, 2) - 1
    level = draft.sites[KEPT, j].level
    if kind == ADD:
        k = k if draft.tenants[KEPT, k].waived or roll(draft, _NEWCOMER_ODDS) == 0 else tenant
        j = _roomy_node(tables, draft, level)
        place(tables, draft, k, j, _likely_level(draft, k, j))
    elif kind == DROP:
        remove(tables, draft, tenant, j)
    elif kind == SHIFT:
        remove(tables, draft, tenant, j)
        place(tables, draft, tenant, _roomy_node(tables, draft, level), level)
    elif kind == DEDICATE:
        _dedicate(tables, draft, k, j, _likely_level(draft, k, j))
        if step > 0:  # the service that lost the node gets one of the winner's
            back = _node_of(draft, k)
            _dedicate(tables, draft, tenant, back, _likely_level(draft, tenant, back))
            if roll(draft, 2):
                back = _node_of(draft, k)
                _dedicate(tables, draft, tenant, back, _likely_level(draft, tenant, back))
    elif kind == REPLACE:
        k = _tenant_of(draft, _peer(draft, level))
        remove(tables, draft, tenant, j)
        place(tables, draft, k, j, level)
    elif kind == SWAP_NODES:
        for _ in range(roll(draft, _LIKE_NODE_TRIES)):
            if abs(tables.nodes[other].vcpu / tables.nodes[j].vcpu - 1) > _LIKE_SIZE:
                other = roll(draft, nodes)
        _swap_nodes(tables, draft, j, other)
    elif kind == SWAP_PLACES:
        other = _peer(draft, level)
        k = _tenant_of(draft, other)
        _swap_at(tables, draft, k, tenant, j)
        _swap_at(tables, draft, k, tenant, other)
    elif kind == SWAP_MENUS:
        step *= roll(draft, 2)
        for j in range(nodes):
            _swap_at(tables, draft, k, tenant, j)
        _step_menu(draft, k, step)
    elif kind == STEP_PRICE:
        if level != OFF:
            stride = 1 + roll(draft, 1 + roll(draft, 1 + tables.price.shape[1] // _STRIDE_PART))
            reprice(draft, j, level + step * stride)
    elif kind == STEP_MENU:
        _step_menu(draft, tenant, step)
    elif kind == JOIN:
        _join(tables, draft, k, tenant)
    elif kind == CLONE:
        _clone(tables, draft, j, other)
    elif kind == REGRADE:
        _regrade(tables, draft, tenant, level + step)
    elif kind == REBUILD:
        _rebuild(tables, draft, k)
    else:
        _transfer(draft, j, tenant, _tenant_of(draft, j))
    for k in range(services):
        trial = draft.tenants[TRIAL, k]
        if trial.changed and tables.services[k].waivable:
            trial.waived = roll(draft, _STAY_WAIVED_ODDS if trial.waived else _WAIVE_ODDS) == 0


_MIN_CUT, _SHARE_STEPS = 1e-3, 1000  # cuts of every order of size are equally likely
_UNCAPPED_ODDS = 8  # one transfer in this many sets no cap, so that the giver may grow


@kernel
def _transfer(draft: Draft, j: int, giver: int, taker: int) -> None:
    """Cut one tenant's quota by anything from a thousandth to all, for another to take up."""
    lease = draft.leases[TRIAL, giver, j]
    draft.tenants[TRIAL, giver].changed = True
    cut = _MIN_CUT ** (roll(draft, _SHARE_STEPS) / _SHARE_STEPS)
    lease.cap = lease.vcpu * (1 - cut) * (roll(draft, _UNCAPPED_ODDS) > 0)
    if taker != giver:
        _follow(draft, taker)


_NO_ROOM_ODDS = 4  # a tenant makes room in all but one of this many cases
_GIVEN_STEPS = 1200  # more than `_SHARE_STEPS`, so that a tenant often gives up all


@kernel
def involve_neighbours(tables: Tables, draft: Draft) -> None:
    """With quotas: let tenants make room for those who arrive, and take up what others leave."""
    for k in range(len(tables.services)):
        if not draft.tenants[TRIAL, k].changed or draft.tenants[TRIAL, k].follows:
            continue
        in_need, shared = draft.tenants[KEPT, k].waived, _node_of(draft, k)
        for j in range(len(tables.nodes)):
            lease, was_placed = draft.leases[TRIAL, k, j], draft.leases[KEPT, k, j].placed
            if lease.placed == was_placed and not (was_placed and (in_need or j == shared)):
                continue
            other = _tenant_of(draft, j)
            theirs = draft.leases[TRIAL, other, j]
            if other == k or not theirs.placed:
                continue
            if lease.placed and (in_need or not was_placed) and roll(draft, _NO_ROOM_ODDS):
                given = theirs.vcpu * min((1 + roll(draft, _GIVEN_STEPS)) / _SHARE_STEPS, 1.0)
                theirs.vcpu -= given
                draft.sites[TRIAL, j].load -= given
                _follow(draft, other)
            elif theirs.scarcity > 0:
                _follow(draft, other)


@kernel
def _follow(draft: Draft, k: int) -> None:
    tenant = draft.tenants[TRIAL, k]
    tenant.follows |= not tenant.changed
    tenant.changed = True


_NEED_TRIES = 6  # enough to favour waived services without a search for them


@kernel
def _service_in_need(draft: Draft, k: int) -> int:
    """A waived service if a few tries find one, or else k."""
    for _ in range(_NEED_TRIES):
        other = roll(draft, draft.tenants.shape[1])
        if draft.tenants[KEPT, other].waived:
            return other
    return k


_PEER_TRIES = 12  # at most; few enough that other levels get their turn


@kernel
def _peer(draft: Draft, level: int) -> int:
    """Mostly a node at this level."""
    j = roll(draft, draft.sites.shape[1])
    for _ in range(roll(draft, _PEER_TRIES)):
        if draft.sites[KEPT, j].level == level:
            break
        j = roll(draft, draft.sites.shape[1])
    return j


_ROOMY_TRIES = 3  # at most; more would always pick the same node


@kernel
def _roomy_node(tables: Tables, draft: Draft, level: int) -> int:
    """The one with most vCPU unsold among a few."""
    chosen, most = 0, -np.inf
    for _ in range(1 + roll(draft, _ROOMY_TRIES)):
        j = _peer(draft, level)
        unsold = tables.nodes[j].vcpu - draft.sites[KEPT, j].load
        if unsold > most:
            chosen, most = j, unsold
    return chosen


@kernel
def _tenant_of(draft: Draft, j: int) -> int:
    """One of the node's services, or any if it has none."""
    services, skip = draft.tenants.shape[1], roll(draft, draft.sites[KEPT, j].tenants)
    for k in range(services):
        skip -= draft.leases[KEPT, k, j].placed
        if skip < 0:
            return k
    return roll(draft, services)


@kernel
def _node_of(draft: Draft, k: int) -> int:
    """One of the service's nodes, or any if it has none."""
    nodes = draft.sites.shape[1]
    chosen, seen = roll(draft, nodes), 0
    for j in range(nodes):
        if draft.leases[KEPT, k, j].placed:
            seen += 1
            if roll(draft, seen) == 0:
                chosen = j
    return chosen


_LEVEL_ODDS = 8  # once each in this many, the level is a random one, one higher or one lower


@kernel
def _likely_level(draft: Draft, k: int, j: int) -> int:
    """Mostly a price that the service pays elsewhere."""
    level, odds = draft.sites[KEPT, _node_of(draft, k)].level, roll(draft, _LEVEL_ODDS)
    if level == OFF or odds == 0:
        low = draft.ranges[j].low
        return low + roll(draft, max(draft.ranges[j].high - low + 1, 1))
    return level + (odds == 1) - (odds == 2)


@kernel
def _dedicate(tables: Tables, draft: Draft, k: int, j: int, level: int) -> None:
    for tenant in range(len(tables.services)):
        if draft.leases[TRIAL, tenant, j].placed:
            remove(tables, draft, tenant, j)
    place(tables, draft, k, j, level)


@kernel
def _swap_nodes(tables: Tables, draft: Draft, j: int, other: int) -> None:
    for source, target in ((j, other), (other, j)):
        for k in range(len(tables.services)):
            if draft.leases[KEPT, k, source].placed and not draft.leases[KEPT, k, target].placed:
                remove(tables, draft, k, source)
                place(tables, draft, k, target, draft.sites[KEPT, source].level)
    for source, target in ((j, other), (other, j)):
        if draft.sites[TRIAL, target].level != OFF and draft.sites[KEPT, source].level != OFF:
            reprice(draft, target, draft.sites[KEPT, source].level)


@kernel
def _swap_at(tables: Tables, draft: Draft, k: int, other: int, j: int) -> None:
    if draft.leases[TRIAL, k, j].placed != draft.leases[TRIAL, other, j].placed:
        leaving, coming = (k, other) if draft.leases[TRIAL, k, j].placed else (other, k)
        level = draft.sites[TRIAL, j].level
        remove(tables, draft, leaving, j)
        place(tables, draft, coming, j, level)


@kernel
def _step_menu(draft: Draft, k: int, step: int) -> None:
    for j in range(draft.sites.shape[1]):
        if draft.leases[TRIAL, k, j].placed:
            reprice(draft, j, draft.sites[TRIAL, j].level + step)


@kernel
def _join(tables: Tables, draft: Draft, k: int, other: int) -> None:
    """Give the service the menu of another."""
    for j in range(len(tables.nodes)):
        if draft.leases[KEPT, other, j].placed:
            place(tables, draft, k, j, OFF)
        else:
            remove(tables, draft, k, j)


_MAX_THINNING = 3  # a copy takes all placements, or as few as one in this many


@kernel
def _clone(tables: Tables, draft: Draft, j: int, other: int) -> None:
    """Give the node the price of another, and some of the services that pay it."""
    level, odds = draft.sites[KEPT, other].level, 1 + roll(draft, _MAX_THINNING)
    for k in range(len(tables.services)):
        remove(tables, draft, k, j)
    for k in range(len(tables.services)):
        if draft.leases[KEPT, k, other].placed and roll(draft, odds) == 0:
            place(tables, draft, k, j, level)


@kernel
def _regrade(tables: Tables, draft: Draft, k: int, level: int) -> None:
    """Move the service to nodes of another price."""
    odds = 1 + roll(draft, _MAX_THINNING)
    for j in range(len(tables.nodes)):
        if draft.sites[KEPT, j].level == level and level != OFF and roll(draft, odds) == 0:
            place(tables, draft, k, j, level)
        else:
            remove(tables, draft, k, j)


# A rebuilt menu holds from a small part of the demand to a little more than all.
_DEMAND_STEPS, _DEMAND_PARTS = 10, 8
_IGNORE_NEED_ODDS = 4  # all but one rebuild in this many aim at what the delay limit needs
_NEED_STEPS, _NEED_PARTS = 8, 10  # and add some to it, since the nodes drawn are seldom the nearest
_SPARING_TRIES = 40  # at most, for a node that no service depends on


@kernel
def _rebuild(tables: Tables, draft: Draft, k: int) -> None:
    """Give the service several whole nodes at once, as it may need to meet its delay limit."""
    nodes = len(tables.nodes)
    level = _likely_level(draft, k, roll(draft, nodes))
    if roll(draft, 2):
        for j in range(nodes):
            remove(tables, draft, k, j)
    wanted = tables.services[k].demand * (1 + roll(draft, _DEMAND_STEPS)) / _DEMAND_PARTS
    if tables.services[k].need and roll(draft, _IGNORE_NEED_ODDS):
        wanted = tables.services[k].need * (1 + roll(draft, _NEED_STEPS) / _NEED_PARTS)
        level = level if roll(draft, 2) else tables.price.shape[1]
    for _ in range(nodes):
        j = roll(draft, nodes)
        for _ in range(roll(draft, _SPARING_TRIES)):
            tenant = _tenant_of(draft, j)
            spared = tables.services[tenant].waivable or draft.leases[TRIAL, k, j].placed
            if draft.sites[TRIAL, j].tenants == 0 or not spared:
                break
            j = roll(draft, nodes)
        _dedicate(tables, draft, k, j, level)
        wanted -= tables.nodes[j].vcpu
        if wanted <= 0:
            break
