"""The random changes of prices shown, of placements and of nodes' prices."""

import numpy as np

from edgefare.optimizer.engine.anneal.draft import KEPT, TRIAL
from edgefare.optimizer.engine.anneal.kinds import chance, roll
from edgefare.optimizer.engine.jit import inlined, kernel
from edgefare.optimizer.engine.surcharge.sheet import Sheet, paid, reprice, show
from edgefare.optimizer.engine.tables import Tables, price_paid

# The first few kinds change nothing but surcharges.
SURCHARGE_KINDS, KINDS = 4, 19
NUDGE, TRANSFER, SLIDE, STRETCH = range(SURCHARGE_KINDS)
ADD, DROP, SHIFT, REPLACE, EXCHANGE = range(SURCHARGE_KINDS, 9)
STEP_PRICE, DEDICATE, CLONE, SWAP_NODES = range(9, 13)
REGRADE, JOIN, LEVEL, UPROOT, STEP_MENU, SWAP_MENUS = range(13, KINDS)

NOBODY = -1
_MAX_STRETCH = 2.0  # as a logarithm
_MAX_THINNING = 3  # a copy takes all placements, or as few as one in this many
_MAX_NEWCOMERS = 3  # that come with a new price


@inlined
def propose(tables: Tables, sheet: Sheet, kind: int, j: int, needy: int) -> None:
    """Change the trial by one move of this kind about node j, or for the `needy` service if any."""
    kept, other = sheet.shown[KEPT], _neighbour(tables, sheet, j)
    if kind >= SURCHARGE_KINDS and roll(sheet, 2):  # so that j's tenants are guests too
        j, other = other, j
    k = _tenant_of(sheet, j)
    if kind < SURCHARGE_KINDS:
        if kept[k, j] < np.inf:
            _move_surcharges(tables, sheet, kind, k, j)
        return
    guest = _tenant_of(sheet, other) if roll(sheet, 2) else roll(sheet, len(tables.services))
    guest = guest if needy == NOBODY else needy
    if kind <= EXCHANGE:
        if kind == EXCHANGE:
            guest = _tenant_of(sheet, other)
            show(tables, sheet, guest, other, np.inf)
        if kind != ADD:
            show(tables, sheet, k, j, np.inf)
        if kind in (SHIFT, EXCHANGE):
            _invite(tables, sheet, k, other, j)
        if kind in (ADD, REPLACE, EXCHANGE):
            _invite(tables, sheet, guest, j, other)
    elif kind <= SWAP_NODES:
        _change_node(tables, sheet, kind, j, other, guest)
    else:
        _change_menu(tables, sheet, kind, guest, k, sheet.sites[KEPT, j].level)


@inlined
def _change_menu(tables: Tables, sheet: Sheet, kind: int, k: int, model: int, level: int) -> None:
    """The `model` is another service, which has a node at this level."""
    kept, sites, nodes = sheet.shown[KEPT], sheet.sites[KEPT], len(tables.nodes)
    odds, step = 1 + roll(sheet, _MAX_THINNING), roll(sheet, 3) - 1
    level = level if kind == REGRADE else roll(sheet, tables.price.shape[1])
    surcharge = (kind == UPROOT) * roll(sheet, 2) * chance(sheet) * tables.terms[0].top_price
    for j in range(nodes):
        price, is_taken = price_paid(tables, k, j, level) + surcharge, kept[k, j] < np.inf
        if kind == REGRADE:
            is_taken = sites[j].level == level and roll(sheet, odds) == 0
        elif kind == UPROOT:
            is_taken = roll(sheet, nodes) < odds**2
        elif kind != LEVEL:
            price = kept[k if kind == STEP_MENU else model, j]
            is_taken = price < np.inf
            if kind == SWAP_MENUS and (is_taken or kept[k, j] < np.inf):
                show(tables, sheet, model, j, kept[k, j])
            if kind != JOIN and is_taken and step:
                reprice(tables, sheet, j, sites[j].level + step)
                price = price_paid(tables, k, j, sheet.sites[TRIAL, j].level)
        if is_taken or kept[k, j] < np.inf:
            show(tables, sheet, k, j, price if is_taken else np.inf)


@inlined
def _move_surcharges(tables: Tables, sheet: Sheet, kind: int, k: int, j: int) -> None:
    kept, step = sheet.shown[KEPT], _step(tables, sheet, k, j)
    if kind <= TRANSFER:
        _nudge(tables, sheet, k, j, step)
        if kind == TRANSFER:
            k = _tenant_of(sheet, j)
            _nudge(tables, sheet, k, j, -np.sign(step) * abs(_step(tables, sheet, k, j)))
        return
    # Where the limit binds everywhere, a stretch changes no choice but makes room for other moves.
    stretch = np.expm1(_MAX_STRETCH * (2 * chance(sheet) - 1) ** 3)
    for node in range(len(tables.nodes)):
        if kept[k, node] < np.inf:
            markup = kept[k, node] - tables.terms[0].cloud_price
            _nudge(tables, sheet, k, node, step if kind == SLIDE else stretch * markup)


@inlined
def _nudge(tables: Tables, sheet: Sheet, k: int, j: int, step: float) -> None:
    old = sheet.shown[KEPT, k, j]
    show(tables, sheet, k, j, max(old + step, paid(tables, sheet, k, j, old)))


@inlined
def _change_node(tables: Tables, sheet: Sheet, kind: int, j: int, other: int, guest: int) -> None:
    kept, sites, services = sheet.shown[KEPT], sheet.sites[KEPT], len(tables.services)
    if kind == STEP_PRICE:
        stride = 1 + int(tables.price.shape[1] / 2 * chance(sheet) ** 3)
        level, evicts = sites[j].level + stride * (2 * roll(sheet, 2) - 1), roll(sheet, 2)
        reprice(tables, sheet, j, level)
        for k in range(services if evicts else 0):
            if level < sites[j].level or sheet.shown[TRIAL, k, j] > kept[k, j]:
                show(tables, sheet, k, j, np.inf)
        for _ in range(roll(sheet, 1 + _MAX_NEWCOMERS)):
            _invite(tables, sheet, guest, j, j)
            guest = roll(sheet, services)
        return
    odds = 1 + roll(sheet, _MAX_THINNING) * (kind == CLONE)
    for _ in range(1 + (kind == SWAP_NODES)):
        for k in range(services):
            if kept[k, j] < np.inf:
                show(tables, sheet, k, j, np.inf)
        reprice(tables, sheet, j, sites[other].level)
        if kind == DEDICATE:
            _invite(tables, sheet, guest, j, other)
            return
        for k in range(services):
            if kept[k, other] < np.inf and roll(sheet, odds) == 0:
                show(tables, sheet, k, j, kept[k, other])
        j, other = other, j


_MAX_BIDS = 16  # the best of more access points' bids wins fewer of them
_UNDERBID = 1e-9  # as a share: enough to win the access point
_PLAIN_ODDS = 3  # one newcomer in this many has no surcharge


@kernel
def _invite(tables: Tables, sheet: Sheet, k: int, j: int, like: int) -> None:
    """Show a price that wins some demand, or the one that the service sees on the node `like`."""
    site, bid = sheet.sites[TRIAL, j], -np.inf
    for _ in range(min(1 + roll(sheet, _MAX_BIDS), sheet.tenants[KEPT, k].points)):
        choice = sheet.choices[k, roll(sheet, sheet.tenants[KEPT, k].points)]
        bid = max(bid, choice.bar * (1 - _UNDERBID) - choice.rate * sheet.delay_to[j, choice.point])
    is_free = site.tenants == 0 and not site.changed
    price, way = (
        price_paid(tables, k, j, 0) if is_free else paid(tables, sheet, k, j, bid),
        roll(sheet, _PLAIN_ODDS),
    )
    if way == 0 and sheet.shown[KEPT, k, like] < np.inf:
        bid = sheet.shown[KEPT, k, like]
    elif bid < price:
        if sheet.shown[TRIAL, k, like] == sheet.shown[KEPT, k, like]:
            return
    elif way == 1 and not is_free:
        bid = price
    show(tables, sheet, k, j, bid)


_MIN_STEP = 3e-3  # as a share of the largest; steps of every order of size are equally likely
_MIN_REACH = 1e-4  # in top prices, for a service to which delay is nothing


@kernel
def _step(tables: Tables, sheet: Sheet, k: int, j: int) -> float:
    """A change of price, either way, of up to what the way to the node costs some access point."""
    choice = sheet.choices[k, roll(sheet, sheet.tenants[KEPT, k].points)]
    way = min(sheet.delay_to[j, choice.point], tables.cloud_delay[choice.point])
    reach = choice.rate * way + _MIN_REACH * tables.terms[0].top_price
    return reach * _MIN_STEP ** chance(sheet) * (2 * roll(sheet, 2) - 1)


_PEER_TRIES = 12  # at most; few enough that other nodes get their turn


@inlined
def _neighbour(tables: Tables, sheet: Sheet, j: int) -> int:
    """Any node, but mostly a near one at the same level, and the likelier if it has room."""
    sites, nodes, chosen, best = sheet.sites[KEPT], len(tables.nodes), j, -np.inf
    for _ in range(1 + roll(sheet, 1 + roll(sheet, _PEER_TRIES))):
        rank = min(1 + roll(sheet, 1 + roll(sheet, nodes)), nodes - 1)
        other: int = sheet.neighbours[j, rank]
        merit = (sites[other].level == sites[j].level) - sites[other].load / tables.nodes[
            other
        ].vcpu
        if merit > best:
            chosen, best = other, merit
    return chosen


@kernel
def _tenant_of(sheet: Sheet, j: int) -> int:
    """One of the node's services, or any if it has none."""
    services, skip = sheet.tenants.shape[1], roll(sheet, sheet.sites[KEPT, j].tenants)
    for k in range(services):
        skip -= sheet.shown[KEPT, k, j] < np.inf
        if skip < 0:
            return k
    return roll(sheet, services)
