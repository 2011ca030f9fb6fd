"""Branch and bound over prices: split the box with the highest ceiling until none beats the goal.

A box gives each node a range of levels. Its ceiling comes from the relaxation, until it holds one
price for each node. Then its menus are listed, and the knapsack settles it. If the menus of the
whole market can be listed, every box goes straight to the knapsack, and is split only if that takes
long. The highest ceiling among the open boxes is at every moment a proven bound.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgefare.optimizer.engine.arrays import Ints, Record, Records, Records2D, new_records
from edgefare.optimizer.engine.bound.branching import halve
from edgefare.optimizer.engine.bound.bundle import Bundle, begin_descent, new_bundle, tighten
from edgefare.optimizer.engine.bound.catalogue import (
    TOO_MANY,
    WANTED,
    Catalogue,
    list_choices,
)
from edgefare.optimizer.engine.bound.knapsack import Goal, Knapsack, begin_dive, new_knapsack, pack
from edgefare.optimizer.engine.bound.relaxation import Sales, new_relaxation
from edgefare.optimizer.engine.jit import (
    NEVER,
    HeapItem,
    Meter,
    entry,
    halted,
    inlined,
    kernel,
    sift_down,
    sift_up,
)
from edgefare.optimizer.engine.response.menus import Menus, new_menus
from edgefare.optimizer.engine.tables import Range, Tables
from edgefare.optimizer.engine.tolerances import BELOW_MEAN, LEAST_AMOUNT

FEW_NODES = 8  # up to here, searching boxes is quicker than perfecting their ceilings
NO_BOX = -1
FRESH, _LISTED, _DIVING = range(3)
_RELAXED, _TIGHT = 2, 1  # what a box is still owed
# A knapsack hands its open boxes back after this many times the work of opening it, within limits:
# searching in depth is the quicker way to a proof, but only the best box first lowers the bound.
_SEARCH_TO_OPENING, _LEAST_EFFORT, _MOST_EFFORT = 20, 8_000_000, 80_000_000
_POOL_BYTES = 200_000_000  # bounds the memory for one tree's boxes


class Pool(Record):
    parked: float  # the highest ceiling among boxes that were too large to search
    size: int  # open boxes
    used: int  # slots that have ever been taken
    vacant: int  # those of them that are free again
    visits: int
    current: int  # the box that is out of the heap; it stays so while its work is interrupted
    stage: int  # how far the current box has come
    began: int  # with `until`, the meter's work at the start of its search, and for its end
    until: int
    awaits: bool  # with quotas: the current box holds single prices, for the caller to search
    searched: bool  # the caller has done so


class Box(Record):
    ceiling: float
    owed: int  # the next ceiling to work out for it; 0 for none
    node: int  # with `cut`, how to split it
    cut: int


class Tree(NamedTuple):
    pool: Records[Pool]  # one record
    goal: Records[Goal]  # one record
    heap: Records[HeapItem]
    vacant: Ints
    boxes: Records[Box]
    ranges: Records2D[Range]  # [box, j]
    multipliers: NDArray[np.float32]  # [box, multiplier]
    menus: Menus
    bundle: Bundle
    knapsack: Knapsack


_BYTES_A_NODE, _BYTES_A_MULTIPLIER, _BYTES_A_BOX = 6, 4, 64  # what a box takes in the arrays below
_MENU_SLOTS = 1 << 20  # many, since neighbouring boxes share most of their menus


def new_tree(tables: Tables, roots: int, catalogue: Catalogue) -> Tree:
    nodes, relaxation = len(tables.nodes), new_relaxation(tables)
    possible = (tables.price.shape[1] + 1) ** min(nodes, 32)
    multipliers = len(relaxation.multipliers)
    box_bytes = _BYTES_A_NODE * nodes + _BYTES_A_MULTIPLIER * multipliers + _BYTES_A_BOX
    slots = min(possible, _POOL_BYTES // box_bytes) + roots + 2
    return Tree(
        new_records(Pool, 1),
        new_records(Goal, 1),
        new_records(HeapItem, slots, np.empty),
        np.empty(slots, np.int64),
        new_records(Box, slots, np.empty),
        new_records(Range, (slots, nodes), np.empty),
        np.empty((slots, multipliers), np.float32),
        new_menus(tables, _MENU_SLOTS),
        new_bundle(tables, relaxation),
        new_knapsack(tables, catalogue),
    )


def plant(tree: Tree, roots: Records2D[Range], ceiling: float) -> None:
    """Start afresh from these boxes."""
    count = len(roots)
    tree.pool[0] = (-np.inf, count, count, 0, 0, NO_BOX, FRESH, 0, 0, False, False)
    tree.ranges[:count], tree.multipliers[:count] = roots, 0
    tree.boxes[:count] = (ceiling, _RELAXED, 0, 0)
    tree.heap["key"][:count], tree.heap["item"][:count] = -ceiling, np.arange(count)


def highest_ceiling(tree: Tree) -> float:
    pool, ceilings = tree.pool[0], tree.boxes["ceiling"]
    highest = max(
        pool["parked"], -np.inf if pool["current"] == NO_BOX else ceilings[pool["current"]]
    )
    return float(ceilings[tree.heap["item"][: pool["size"]]].max(initial=highest))


_IMBALANCE = 4  # sharing sorts both heaps, so it waits until one has this many times more
_MOST_NEW_SLOTS = 999  # keeps one exchange of boxes short


def share(one: Tree, other: Tree) -> None:
    """Even out the work: the tree with far more open boxes gives away every second of its best."""
    counts = _promising(one), _promising(other)
    giver, taker = (one, other) if counts[0] >= counts[1] else (other, one)
    if max(counts) < 2 + _IMBALANCE * min(counts):
        return
    given, taken = giver.pool[0], taker.pool[0]
    heap = np.sort(giver.heap[: given["size"]], order="key")  # sorted, an array is a heap
    free = np.append(
        taker.vacant[: taken["vacant"]], np.arange(taken["used"], len(taker.heap))[:_MOST_NEW_SLOTS]
    )
    moved = np.arange(1, len(heap), 2)[: len(free)]
    source, target = heap["item"][moved], free[: len(moved)]
    for part in ("boxes", "ranges", "multipliers"):
        getattr(taker, part)[target] = getattr(giver, part)[source]
    left = taker.vacant[len(moved) : taken["vacant"]].copy()
    taker.vacant[: len(left)], taken["vacant"] = left, len(left)
    taken["used"] = max(taken["used"], target.max(initial=-1) + 1)
    giver.vacant[given["vacant"] : given["vacant"] + len(moved)] = source
    given["vacant"] += len(moved)
    heap["item"][moved] = target
    joined = np.sort(np.append(taker.heap[: taken["size"]], heap[moved]), order="key")
    taker.heap[: len(joined)], taken["size"] = joined, len(joined)
    given["size"] -= len(moved)
    giver.heap[: given["size"]] = np.delete(heap, moved)


def _promising(tree: Tree) -> int:
    ceilings = tree.boxes["ceiling"][tree.heap["item"][: tree.pool["size"][0]]]
    return int((ceilings > tree.goal["cutoff"][0]).sum())


@entry
def explore(tables: Tables, tree: Tree, catalogue: Catalogue, meter: Meter) -> None:
    """Work until halted or done; when any plan will do, until one is found.

    Given a whole catalogue that is not ready, it only works on that.
    """
    pool, goal, listing = tree.pool[0], tree.goal[0], catalogue.listing[0]
    any_will_do, quotas = tables.terms[0].revenue_weight == 0, tables.terms[0].quotas
    while not halted(meter) and not (any_will_do and goal.found):
        if listing.status >= WANTED:
            list_choices(tables, tree.menus, catalogue, meter)
            if listing.is_whole:
                return
            continue
        if pool.current == NO_BOX:
            if pool.size == 0:
                return
            _pop(tables, tree)
        b, box = pool.current, tree.boxes[pool.current]
        searched, pool.searched, pool.awaits = pool.searched, False, False
        if box.ceiling <= goal.cutoff:
            _vacate(tree, b)
        elif searched:
            _push(tree, b, False)
        elif box.owed and not listing.is_whole:
            if not _bound(tables, tree, b, meter):
                return
            _push(tree, b, any_will_do or box.ceiling <= goal.cutoff)
        elif listing.is_whole or (not quotas and _has_single_prices(tree.ranges[b])):
            if not _search(tables, tree, catalogue, b, meter):
                continue
        elif box.node < 0:
            pool.awaits = True
            return
        elif not _split(tree, b, any_will_do):
            _park(tree, b)
        pool.current = NO_BOX


@inlined
def _has_single_prices(ranges: Records[Range]) -> bool:
    single = True
    for j in range(len(ranges)):
        single &= ranges[j].low >= ranges[j].high
    return single


@inlined
def _park(tree: Tree, b: int) -> None:
    tree.pool[0].parked = max(tree.pool[0].parked, tree.boxes[b].ceiling)
    _vacate(tree, b)


@inlined
def _search(tables: Tables, tree: Tree, catalogue: Catalogue, b: int, meter: Meter) -> bool:
    """Take the box's search one stage on. True once the box is settled, split or put back."""
    pool, box, listing, knapsack = tree.pool[0], tree.boxes[b], catalogue.listing[0], tree.knapsack
    dive, vcpu = knapsack.dive[0], tables.nodes
    if pool.stage == FRESH:
        pool.stage, pool.began = _LISTED, meter[0].work
        if not listing.is_whole:
            listing.status = WANTED
            for j in range(len(vcpu)):
                catalogue.scope[j] = tree.ranges[b, j]
        return False
    if listing.status == TOO_MANY:
        if not _split(tree, b, tables.terms[0].revenue_weight == 0):
            _park(tree, b)
        return True
    if pool.stage == _LISTED:
        for r in range(listing.resources):
            j = catalogue.active[r] if r < listing.width else -1
            knapsack.saved_rents[0, r] = tree.multipliers[b, j] * vcpu[j].vcpu if j >= 0 else 0.0
        begin_dive(tables, catalogue, knapsack, tree.ranges[b], meter)
        pool.stage, pool.until = _DIVING, meter[0].work + 1
    was_first = dive.frames == 0
    pack(tables, catalogue, knapsack, tree.goal[0], pool.until, meter)
    box.ceiling = min(box.ceiling, dive.ceiling)
    if dive.depth < 0:
        _vacate(tree, b)
        return True
    if was_first and dive.frames:
        opening = meter[0].work - pool.began
        pool.until = meter[0].work + min(
            max(_SEARCH_TO_OPENING * opening, _LEAST_EFFORT), _MOST_EFFORT
        )
    if dive.depth == len(knapsack.tests) - 1:
        _park(tree, b)
        return True
    if meter[0].work < pool.until:
        return False
    if (dive.knot == 0 and dive.knot_is_first) or pool.size + dive.depth + 3 > len(tree.heap):
        pool.until = NEVER
        return False
    _queue_frames(tables, tree, catalogue, b)
    _vacate(tree, b)
    return True


@inlined
def _queue_frames(tables: Tables, tree: Tree, catalogue: Catalogue, b: int) -> None:
    """Make boxes of what the knapsack has left to do. Only its work below the knot is lost."""
    knapsack, dive = tree.knapsack, tree.knapsack.dive[0]
    for depth in range(min(dive.depth, dive.knot) + 1):
        part, test = _copy(tree, b), knapsack.tests[depth]
        ranges = knapsack.knot_ranges if depth == dive.knot else knapsack.ranges[depth]
        for n in range(catalogue.listing[0].width):
            j: int = catalogue.active[n]
            tree.ranges[part, j] = ranges[n]
            tree.multipliers[part, j] = knapsack.saved_rents[depth, n] / tables.nodes[j].vcpu
        if depth < dive.knot:
            j = catalogue.active[test.subject]
            halve(tree.ranges[part, j], int(test.cut), test.passed)
        box = tree.boxes[part]
        box.ceiling = min(box.ceiling, dive.knot_ceiling if depth == dive.knot else test.ceiling)
        box.owed, box.node = 0, -1
        _push(tree, part, tables.terms[0].revenue_weight == 0)


@inlined
def _pop(tables: Tables, tree: Tree) -> None:
    pool, heap, multipliers = tree.pool[0], tree.heap, tree.bundle.relaxation.multipliers
    b = pool.current = heap[0].item
    pool.size, pool.stage = pool.size - 1, FRESH
    sift_down(heap, pool.size, 0, heap[pool.size].key, heap[pool.size].item)
    if tree.boxes[b].owed:
        for c in range(len(multipliers)):
            multipliers[c].best = tree.multipliers[b, c]
        begin_descent(tables, tree.bundle, tree.ranges[b], tree.boxes[b].owed == _TIGHT)
        if not _within_limits(tables, tree.ranges[b]):
            tree.boxes[b].ceiling = -np.inf


@inlined
def _vacate(tree: Tree, b: int) -> None:
    tree.vacant[tree.pool[0].vacant] = b
    tree.pool[0].vacant += 1


# A small pool holds every possible box; a larger one can run out.
_SMALL_POOL, _NEARLY_FULL = 10_000, 0.9
_DIVE_KEY = 1e30  # beyond any ceiling, so that the newest box comes first


@kernel
def _push(tree: Tree, b: int, dive: bool) -> None:
    """Queue by ceiling; depth first if asked to, or when memory runs short."""
    pool = tree.pool[0]
    pool.visits += 1
    dive = dive or (len(tree.heap) > _SMALL_POOL and pool.size > _NEARLY_FULL * len(tree.heap))
    sift_up(tree.heap, pool.size, -_DIVE_KEY * pool.visits if dive else -tree.boxes[b].ceiling, b)
    pool.size += 1


@inlined
def _bound(tables: Tables, tree: Tree, b: int, meter: Meter) -> bool:
    box, goal, bundle = tree.boxes[b], tree.goal[0], tree.bundle
    finished = tighten(tables, bundle, tree.ranges[b], goal.cutoff, goal.money, meter)
    box.ceiling = min(box.ceiling, bundle.descent[0].ceiling)
    if finished:
        is_dear = tables.terms[0].quotas or len(tables.nodes) > FEW_NODES  # to search
        may_tighten = box.owed == _RELAXED and is_dear and tables.terms[0].revenue_weight > 0
        box.owed = _TIGHT if may_tighten and _has_single_prices(tree.ranges[b]) else 0
        for c in range(len(bundle.relaxation.multipliers)):
            tree.multipliers[b, c] = bundle.relaxation.multipliers[c].best
        _choose_cut(tables, bundle.mixed, tree.ranges[b], box)
    return finished


@kernel
def _within_limits(tables: Tables, ranges: Records[Range]) -> bool:
    """Whether the price steps and moves that the box makes certain are allowed."""
    terms, steps, moves = tables.terms[0], 0, 0
    for j in range(len(ranges)):
        if ranges[j].low > ranges[j].high:
            for k in range(len(tables.services)):
                moves += tables.pairs[k, j].move < 0
        elif not ranges[j].may_rest:
            least = tables.excess_steps[j, ranges[j].low]
            for level in range(ranges[j].low, ranges[j].high + 1):
                least = min(least, tables.excess_steps[j, level])
            steps += least
    return steps + max(moves - terms.max_moves, 0) <= terms.excess_allowance


_SIZE_WEIGHT = 0.02  # among nodes that cheat alike, the largest is split first
_PRICE_BIAS = 0.2  # in fixed costs: unless resting matters this much more, the prices are split


@kernel
def _choose_cut(tables: Tables, sales: Records[Sales], ranges: Records[Range], box: Box) -> None:
    """Pick the node on which the relaxation cheats most, by selling at several prices at once.

    Levels up to `cut` go to one half; below the range, `cut` parts off from on.
    """
    box.node, most = -1, -1.0
    for j in range(len(ranges)):
        low, high, node = ranges[j].low, ranges[j].high, tables.nodes[j]
        if low > high or (low == high and not ranges[j].may_rest):
            continue
        sold = max(sales[j].vcpu, LEAST_AMOUNT * node.vcpu)
        mean, load = sales[j].revenue / sold, min(sold / node.vcpu, 1.0)
        spread = np.sqrt(max(sales[j].square / sold - mean * mean, 0.0)) * load * node.vcpu
        unpaid = node.fixed_cost * min(load, 1 - load) * ranges[j].may_rest
        score = (
            spread + unpaid + _SIZE_WEIGHT * tables.terms[0].top_price * node.vcpu * (low < high)
        )
        if score > most:
            box.node, box.cut, most = j, low - 1, score
            if low < high and unpaid <= spread + _PRICE_BIAS * node.fixed_cost:
                box.cut = low
                while box.cut + 1 < high and tables.price[j, box.cut + 1] < mean * (1 - BELOW_MEAN):
                    box.cut += 1


@kernel
def _split(tree: Tree, b: int, dive: bool) -> bool:
    """False if the box has no cut, or the pool no room."""
    pool, box = tree.pool[0], tree.boxes[b]
    if box.node < 0 or pool.size + 2 > len(tree.heap):
        return False
    box.owed = _RELAXED
    twin = _copy(tree, b)
    halve(tree.ranges[b, box.node], box.cut, False)
    halve(tree.ranges[twin, box.node], box.cut, True)
    _push(tree, b, dive)
    _push(tree, twin, dive)
    return True


@kernel
def _copy(tree: Tree, b: int) -> int:
    pool = tree.pool[0]
    if pool.vacant:
        pool.vacant -= 1
        twin: int = tree.vacant[pool.vacant]
    else:
        twin = pool.used
        pool.used += 1
    tree.boxes[twin] = tree.boxes[b]
    for j in range(tree.ranges.shape[1]):
        tree.ranges[twin, j] = tree.ranges[b, j]
    for c in range(tree.multipliers.shape[1]):
        tree.multipliers[twin, c] = tree.multipliers[b, c]
    return twin
