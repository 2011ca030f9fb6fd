"""Remembers what each service buys from each menu, since that depends on the menu alone."""

from typing import NamedTuple

import numpy as np

from edgefare.optimizer.kernels.blocks import Program, new_program
from edgefare.optimizer.kernels.jit import Array, kernel, record, scramble
from edgefare.optimizer.kernels.response import copy_choices, is_tied, reset_row, respond
from edgefare.optimizer.kernels.simplex import minimise
from edgefare.optimizer.kernels.tables import TIE, Tables, margin

REFUSED = -1

# Two independent 63-bit hashes stand for the menu. `start` is its first purchase, or REFUSED.
SLOT = record(integers="key check start")
# `vcpu` belongs to the cheapest answer that pays the platform best; `least` is the least over all
# cheapest answers, and `total` the least that they buy from all nodes together.
PURCHASE = record("vcpu least total scarcity", flags="tied")
USAGE = record(integers="slots purchases", flags="ranges")


class Menus(NamedTuple):
    usage: Array  # one USAGE record
    slots: Array
    purchases: Array
    program: Program
    face: Program


def new_menus(tables: Tables, ranges: bool) -> Menus:
    """An empty memory. Without `ranges`, `least` and `total` are not worked out for ties."""
    services, points, nodes = tables.eligible.shape
    possible = 2 * max(services, 1) * (tables.price.shape[1] + 1) ** min(nodes, 24)
    slots = 1 << min(max(possible, 64).bit_length(), 22 if ranges else 20)
    return Menus(
        np.array([(0, 0, ranges)], USAGE),
        np.zeros(slots, SLOT),
        np.zeros(2 * slots + 2 * nodes, PURCHASE),
        new_program(points, nodes + 1, 1),
        new_program(points, nodes + 1, 1),
    )


@kernel
def look_up(tables: Tables, menus: Menus, k: int, waived: bool, meter: Array) -> int:
    """Where the purchases from the menu in `menus.program` start, or REFUSED.

    They are in the menu's order, and good until the next call.
    """
    program, slots, usage = menus.program, menus.slots, menus.usage[0]
    options = program.shape[0].options
    key, check = scramble(2 * k + waived), scramble(-1 - 2 * k - waived)
    for e in range(1, options):
        code = (program.rows[e].node + 1 << 32) + (program.rows[e].level << 16)
        key, check = key ^ scramble(code), check ^ scramble(-code)
    meter[0].work += 60 + 4 * options
    if 2 * usage.slots > len(slots) or usage.purchases + options > len(menus.purchases):
        usage.slots, usage.purchases = 0, 0
        for position in range(len(slots)):
            slots[position].key = 0
    position = key & len(slots) - 1
    while slots[position].key != 0:
        if slots[position].key == key and slots[position].check == check:
            return slots[position].start
        position = position + 1 & len(slots) - 1
    slot = slots[position]
    slot.key, slot.check, slot.start = key, check, REFUSED
    usage.slots += 1
    if respond(tables, program, k, waived, meter):
        slot.start = usage.purchases
        usage.purchases += options - 1
        tied = is_tied(program)
        for e in range(1, options):
            purchase, row = menus.purchases[slot.start + e - 1], program.rows[e]
            purchase.vcpu = purchase.least = row.load
            purchase.scarcity, purchase.tied = row.dual, tied
        if tied:
            _explore_tie(tables, menus, menus.purchases[slot.start :], meter)
    return slot.start


@kernel
def _explore_tie(tables: Tables, menus: Menus, purchases: Array, meter: Array) -> None:
    program, face = menus.program, menus.face
    options, rows = program.shape[0].options, face.rows
    face.shape[0].options, face.shape[0].rows, face.shape[0].blocks = options, options + 1, 0
    for e in range(1, options):
        reset_row(rows[e], program.rows[e].limit, 4 * program.rows[e].limit)
        rows[e].markup, rows[e].exact = program.rows[e].markup, program.rows[e].dual > TIE
    copy_choices(program, face, options, False)
    for e in range(1, options):
        rows[e].limit -= rows[e].settled
    # Goal 0 is the platform's favourite, goal e the least on node e, and the last the least total.
    for goal in range(options + 1 if menus.usage[0].ranges else 1):
        rows[options].dual = 0.0
        for e in range(1, options):
            earned = margin(tables, program.rows[e].node, program.rows[e].level)
            rows[e].dual, rows[e].fee = 0.0, 1.0 if goal in (e, options) else 0.0
            if goal == 0:
                rows[e].fee = -earned / tables.terms[0].top_price
        if not minimise(face, meter):
            meter[0].lost_answers += 1
            return
        purchases[0].total = 0.0
        for e in range(1, options):
            bought = rows[e].settled + rows[e].load
            purchases[0].total += bought
            if goal == 0:
                purchases[e - 1].vcpu = bought
            elif goal == e:
                purchases[e - 1].least = bought
