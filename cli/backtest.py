"""What plans would really have earned, had they met the demand that came after them."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from edgefare.adapters.files import TracePeriod
from edgefare.cli.simulation import replay
from edgefare.daemon.planning.period import Period
from edgefare.optimizer import InputError, Market, Plan, SolveError
from edgefare.optimizer.analysis.accounts import accounts
from edgefare.optimizer.model.plan import Allocation

TOLERANCE = 1e-6
HEADINGS = (
    *("Scheme", ">Headroom", ">Planned/h", ">Earned/h"),
    *(">Overloaded", ">Worst, vCPU", ">Limit missed"),
)


class Outcome(NamedTuple):
    earned: float
    """Profit for an hour. What a node was asked for beyond its size earns nothing."""
    overload_vcpu: dict[str, float]
    missed: list[str]
    """The services whose delay limit or budget was not kept, waived ones included."""


@dataclass
class Run:
    """One scheme and headroom over the whole trace."""

    scheme: str
    headroom: float
    rows: list[tuple[datetime, float, Outcome]] = field(default_factory=list)
    """Each period's time, its plan's own profit, and what came of it."""

    @property
    def label(self) -> str:
        return f"{self.scheme} +{self.headroom * 100:g}%" if self.headroom else self.scheme


def backtest(
    market: Market, trace: Sequence[TracePeriod], lag: int, **settings: Any
) -> Iterator[tuple[datetime, Plan, Outcome]]:
    """For each time but the first `lag`: the plan made `lag` periods before, and its outcome."""
    demand = {service.name: dict(service.demand) for service in market.services}
    made: deque[Period] = deque(maxlen=lag + 1)
    for moment, period in zip(trace, replay(market, trace, **settings), strict=True):
        for (service, point), vcpu in moment.demand.items():
            demand[service][point] = vcpu
        made.append(period)
        if len(made) > lag:
            yield moment.time, made[0].plan, outcome(made[0].market, made[0].plan, demand)


def outcome(planned_for: Market, plan: Plan, demand: Mapping[str, dict[str, float]]) -> Outcome:
    """Keep the plan's prices and placement, and let each service answer for `demand`."""
    services = [s.model_copy(update={"demand": demand[s.name]}) for s in planned_for.services]
    market = planned_for.model_copy(update={"services": tuple(services)})
    answers = {
        # For the demand that was planned, the published allocation settles a service's ties.
        s.name: plan.services[s.name]
        if s.demand == demand[s.name]
        else _answer(market, plan, s.name)
        for s in planned_for.services
    }
    books = accounts(market, plan.model_copy(update={"services": answers}))
    earned, overload = books.profit, {}
    for node in market.nodes:
        if (excess := books.nodes[node.name].sold - node.vcpu) > TOLERANCE * node.vcpu:
            overload[node.name] = excess
            earned -= excess * (plan.prices[node.name] - node.variable_cost / node.vcpu)
    return Outcome(earned, overload, [name for name, answer in answers.items() if answer.waived])


def _answer(market: Market, plan: Plan, service: str) -> Allocation:
    from edgefare.optimizer.engine.response.best_response import best_response

    planned = plan.services[service]
    menu = {node: plan.prices[node] for node in planned.vcpu}
    for waived in (planned.waived, True):
        if answer := best_response(market, service, menu, waived):
            return answer.model_copy(update={"waived": waived})
    raise SolveError(f"{service} has no answer even with its limits waived")


def summary(run: Run) -> tuple[str, ...]:
    """The run's row under `HEADINGS`."""
    outcomes, periods = [outcome for _, _, outcome in run.rows], len(run.rows)
    return (
        run.scheme,
        f"{run.headroom * 100:g}%",
        f"{sum(profit for _, profit, _ in run.rows) / periods:.4f}",
        f"{sum(o.earned for o in outcomes) / periods:.4f}",
        f"{sum(bool(o.overload_vcpu) for o in outcomes)} of {periods}",
        f"{max((v for o in outcomes for v in o.overload_vcpu.values()), default=0):.1f}",
        f"{sum(bool(o.missed) for o in outcomes)} of {periods}",
    )


def check_plot(path: Path) -> None:
    """Refuse now what would fail after the whole replay."""
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise InputError("--plot needs matplotlib: pip install matplotlib") from None
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot: {path} should end in .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise InputError(f"--plot: there is no folder {path.parent}")


def plot(runs: Sequence[Run], path: Path) -> None:
    from matplotlib.dates import ConciseDateFormatter
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7), layout="constrained")
    earned, overload, missed = figure.subplots(3, sharex=True, height_ratios=[3, 1, 1])
    schemes, headrooms = [run.scheme for run in runs], sorted({run.headroom for run in runs})
    for run in runs:
        times, _, outcomes = zip(*run.rows, strict=True)
        style: dict[str, Any] = {
            "drawstyle": "steps-post",
            "linewidth": 1.2,
            "color": f"C{schemes.index(run.scheme) // len(headrooms)}",
            "linestyle": ("-", "--", ":", "-.")[headrooms.index(run.headroom) % 4],
        }
        earned.plot(times, [o.earned for o in outcomes], label=run.label, **style)
        overload.plot(times, [sum(o.overload_vcpu.values()) for o in outcomes], **style)
        missed.plot(times, [len(o.missed) for o in outcomes], **style)
    earned.set_ylabel("Profit earned per hour")
    overload.set_ylabel("Overload (vCPU)")
    missed.set(ylabel="Missed limits", xlabel="UTC")
    for counts in (overload, missed):
        top = max(1, counts.get_ylim()[1])
        counts.set_ylim(-0.05 * top, top)
    missed.yaxis.get_major_locator().set_params(integer=True)
    missed.xaxis.set_major_formatter(ConciseDateFormatter(missed.xaxis.get_major_locator()))
    figure.legend(loc="outside upper center", ncols=min(len(runs), 6), frameon=False)
    figure.savefig(path, dpi=120)
