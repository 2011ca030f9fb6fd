"""Runs the surcharge kernel in cycles, each of which ends in a plan with quotas.

A cycle cools and stiffens in stages. In the first, prices may be loose: each tenant pays a level of
its own, at a growing cost for differing from its node's. So services choose their prices before
nodes do. In the last, only surcharges move, and the answers to them are mixed into quotas.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from edgefare.optimizer.engine.anneal.cycles import Cycler, between
from edgefare.optimizer.engine.anneal.draft import KEPT
from edgefare.optimizer.engine.anneal.sampling import Sampler
from edgefare.optimizer.engine.arrays import Floats, Records
from edgefare.optimizer.engine.continuity import within
from edgefare.optimizer.engine.jit import is_halted
from edgefare.optimizer.engine.problem import Problem, Score
from edgefare.optimizer.engine.response.settlement import new_settlement, settle_decision
from edgefare.optimizer.engine.surcharge import sheet
from edgefare.optimizer.engine.surcharge.annealing import move_surcharges, new_surcharging
from edgefare.optimizer.engine.surcharge.mixing import Mixer
from edgefare.optimizer.engine.surcharge.moves import KINDS, SURCHARGE_KINDS
from edgefare.optimizer.engine.tables import OFF, Decision, Range, Tables
from edgefare.optimizer.engine.tolerances import NOTHING_BOUGHT, TINY


class Course(NamedTuple):
    """Pairs are first and last values. The first two are in the units of `Recipe`."""

    temperature: tuple[float, float]
    give: tuple[float, float]
    wall: tuple[float, float]
    """In top prices, for each vCPU of firm load that a node cannot hold."""
    mix_share: float = 0.12
    is_fresh: bool = False
    """It forgets the plan that it starts from: at first prices are loose, and demand sampled."""
    is_repair: bool = False
    """It looks first to the nodes that overflow, and raises their walls."""


# Few nodes need a stiffer end than many, among which the mix can spread what does not fit.
EXPLORE = Course((0.004, 0.0002), (15, 0.5), (1e-10, 5), is_fresh=True)
PACK = Course((0.01, 0.0005), (6, 0.2), (1e-10, 5), is_fresh=True)
# These two keep most of it. Softness lets services change their class, and heat their nodes.
SOFTEN = Course((0.001, 0.0001), (3, 0.3), (1e-6, 5))
REHEAT = Course((0.003, 0.0002), (0.3, 0.1), (1e-6, 5))
MEND = Course((0.0003, 0.00003), (0.3, 0.1), (0.01, 5), 0.3, is_repair=True)

_STAGES = 60  # enough for each to differ little from the one before
_SAMPLE = (128, 3000)  # access points; the end is exact, as surcharges fit a sample too well
_DISCORD = (0.05, 1)  # at 1, paying more than the node's price earns nothing
_LOOSE_SHARE = 0.3  # of a fresh cycle's cooling; later, nodes need the time to settle their prices
# In nodes' revenues. It starts low, or the first move that meets a limit would pay at any cost.
_FINE = (0.001, 100)
_LANDING = 0.85  # the share of the cooling after which the fine and the wall are at their highest
_FOCUS = 0.5  # in a repair; the other trials win back what making room has cost
_WALL_RISE = 1.05  # likewise; it drives overflow on from node to node until one has room
_BRIM = 0.995  # the wall stands short of full, so that a load just beyond it still fits
_RENT_SPEED = 50  # rents follow within about a stage
_MIXES, _ANSWERS_A_MIX = 4, 10  # later mixes gain little, but fit where the first did not
_MIX_TEMPERATURE, _MIX_GIVE = 0.0001, 0.3  # so that answers differ, and lie on both sides of full
_MIX_PULL = 0.4  # the share of the way that rents go towards those of a mix
_MOST_RENT_RISE = 0.1  # in top prices after one mix, whose rents are only fines if it overflows
_WORK_A_STAGE = 25_000  # what the steps in Python take


class Surcharger(Cycler):
    def __init__(self, problem: Problem, sampler: Sampler, seed: int) -> None:
        self._problem, self._tables, self._sampler = problem, problem.tables, sampler
        self._state = new_surcharging(problem.tables, seed)
        super().__init__(self._state.stage)
        self._settlement = new_settlement(problem.tables)
        self._random = np.random.default_rng(seed % 2**32)
        self._node_revenue = max(problem.most_revenue / max(*self._tables.pairs.shape, 1), TINY)
        self._top_price = float(problem.tables.terms["top_price"][0])
        self._schedule["rent_speed"] = _RENT_SPEED
        self._stages: Iterator[Tables] = iter(())
        self._stage: Tables | None = None
        self._found: tuple[Score, Decision] | None = None

    @property
    def resting(self) -> bool:
        return self._stage is None

    def take_best(self) -> tuple[Score, Decision] | None:
        found, self._found = self._found, None
        return found

    def begin(self, start: Decision, seconds: float, course: Course, root: int) -> None:
        """The cycle waives just the services that `start` waives."""
        self.cycles += 1
        self.seconds_left, self.root = seconds, root
        self._stages, self._stage = self._cycle(start, course), self._tables
        self._schedule["progress"] = self._schedule["until"] = self._schedule["reviewed"] = 0
        self._set_pace()

    def run(self) -> None:
        stage, meter = self._schedule, self.meter
        while self._stage and not is_halted(meter):
            if stage["loaded"][0] or stage["progress"][0] < stage["until"][0]:
                move_surcharges(self._stage, self._state, meter)
                continue
            before = meter["work"][0]
            self._stage = next(self._stages, None)
            meter["work"] += _WORK_A_STAGE
            stage["progress"] += stage["pace"] * (meter["work"][0] - before)

    def _cycle(self, start: Decision, course: Course) -> Iterator[Tables]:
        """Sets up each stage in turn, and yields the tables that it works on."""
        self._load(start)
        self._schedule["brim"] = _BRIM
        yield from self._cool(course)
        yield from self._mix(course)

    def _load(self, start: Decision) -> None:
        tables, state = self._tables, self._state
        state.sheet.ranges[:] = _within_limits(tables, self._problem.roots[self.root])
        start = within(state.sheet.ranges, start)
        self._problem.settle_alone(start, self._settlement, self.meter)
        surcharges = self._settlement.scarcity * tables.services["cost_scale"][:, None]
        surcharges[self._settlement.paid == np.inf] = 0
        sheet.load(tables, state.sheet, start, surcharges)
        state.rents[:], state.walls[:] = _common_rents(tables), 1

    def _cool(self, course: Course) -> Iterator[Tables]:
        stage, prices, last = self._schedule, self._state.sheet, None
        stage["kinds"] = KINDS
        stage["focus"], stage["wall_rise"] = (_FOCUS, _WALL_RISE) if course.is_repair else (0, 1)
        while (part := stage["progress"][0] / (1 - course.mix_share)) < 1:
            sample = self._tables
            if course.is_fresh:
                sample = self._sampler.sample(int(between(_SAMPLE, part)), self._random)
            stage["loaded"] = sample is not last or prices.loose[0]
            if course.is_fresh and part < _LOOSE_SHARE:
                prices.loose[0], stage["discord"] = True, between(_DISCORD, part / _LOOSE_SHARE)
            else:
                sheet.tighten(self._tables, prices)
            self._set_fines(course, min(part / _LANDING, 1))
            share = (1 - course.mix_share) / _STAGES
            self._enter(between(course.temperature, part), between(course.give, part), share)
            yield (last := sample)

    def _set_fines(self, course: Course, part: float) -> None:
        self._schedule["fine"] = between(_FINE, part) * self._node_revenue
        self._schedule["wall"] = between(course.wall, part) * self._top_price

    def _mix(self, course: Course) -> Iterator[Tables]:
        tables, stage, state = self._tables, self._schedule, self._state
        sheet.tighten(tables, state.sheet)
        stage["kinds"], stage["loaded"] = SURCHARGE_KINDS, True
        self._set_fines(course, 1)
        sites, tenants = state.sheet.sites[KEPT], state.sheet.tenants[KEPT]
        mixer = Mixer(tables, sites["level"], tenants["firm"], tenants["waived"])
        while True:
            for _ in range(_ANSWERS_A_MIX):
                self._enter(_MIX_TEMPERATURE, _MIX_GIVE, course.mix_share / _MIXES / _ANSWERS_A_MIX)
                yield tables
                mixer.add(state.sheet.loads[KEPT, :, :-2], tenants["stranded"] == 0)
            if not (mix := mixer.solve(self.meter)):
                return
            rise = np.minimum(mix.rents - state.rents, _MOST_RENT_RISE * self._top_price)
            state.rents[:] += _MIX_PULL * rise
            if self._hand_in(mix.quota):
                stage["wall"] = 0  # with a plan in hand, firm loads may go for the brim too
            if stage["progress"][0] >= 1:
                return

    def _enter(self, temperature: float, give: float, share: float) -> None:
        """A stage that takes this share of the cycle."""
        stage = self._schedule
        stage["temperature"] = temperature * self._node_revenue
        stage["give"] = give / self._top_price
        stage["until"], stage["trials"] = stage["progress"] + share, 0

    def _set_pace(self) -> None:
        """A cycle that is late still has to get through its last mix."""
        super()._set_pace()
        if self._schedule["progress"][0] >= 1:
            self._schedule["pace"] = 1.0

    def _hand_in(self, quota: Floats) -> bool:
        """False if the services' true answers do not keep their limits, or do not fit."""
        tables, kept = self._tables, self._state.sheet
        buys = quota > NOTHING_BOUGHT * tables.services["demand"][:, None]
        placed = (kept.shown[KEPT, :, :-2] < np.inf) & (buys | tables.pairs["may_idle"])
        on = placed.any(axis=0) | ~kept.ranges["may_rest"]
        level = np.where(on, kept.sites[KEPT]["level"], OFF)
        decision = Decision(level, placed, kept.tenants[KEPT]["waived"].copy(), quota)
        earned = settle_decision(tables, self._settlement, decision, self.meter)
        score = self._problem.score(decision, earned)
        if earned > -np.inf and (not self._found or score.beats(self._found[0], 0.0)):
            self._found = score, decision
        return earned > -np.inf


def _within_limits(tables: Tables, root: Records[Range]) -> Records[Range]:
    """The root less the prices that are too many steps away, unless a pin leaves no other."""
    levels = np.arange(tables.price.shape[1])
    is_open = (root["low"][:, None] <= levels) & (levels <= root["high"][:, None])
    is_near = is_open & (tables.excess_steps == 0)
    is_open = np.where((is_near.any(axis=1) | root["may_rest"])[:, None], is_near, is_open)
    ranges = root.copy()
    ranges["low"] = is_open.argmax(axis=1)
    ranges["high"] = ranges["low"] + is_open.sum(axis=1) - 1
    return ranges


def _common_rents(tables: Tables) -> Floats:
    """From the highest price at which the demand that would pay it fills all nodes."""
    nodes, vcpu = tables.nodes, tables.nodes["vcpu"]
    saved = np.maximum(tables.cloud_delay - tables.delay.min(axis=1), 0)
    willing = tables.terms["cloud_price"] + tables.services["penalty"][:, None] * saved
    order = np.argsort(-willing, axis=None)
    filling = willing.flat[order][tables.demand.flat[order].cumsum() >= vcpu.sum()]
    price = tables.price.max(initial=0, where=tables.price <= filling.max(initial=0))
    return np.maximum(price - nodes["unit_cost"], nodes["fixed_cost"] / vcpu)
