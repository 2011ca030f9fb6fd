"""Measures the default method, and prints the tables of docs/performance.md.

python -m benchmarks.solver [compile] [ratio] [proof] [large] [profile] [growth] [duality]
"""

import argparse
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from benchmarks.solver_markets import m5, next_period, roomy, stored
from edgefare.optimizer import InputError, Market, Plan, solve
from edgefare.optimizer.engine.anneal import annealer
from edgefare.optimizer.engine.bound import master, tree
from edgefare.optimizer.request import Progress
from edgefare.optimizer.verifier import plans as verifier
from edgefare.optimizer.warmup import warm_up


class Run(NamedTuple):
    plan: Plan
    trace: list[Progress]
    megabytes: float


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def head(*titles: str) -> None:
    print()
    row(*titles)
    print("|---" * len(titles) + "|")


def _run_here(market: Market, arguments: dict) -> Run:
    solve(roomy(2, 2, 2, 0))  # loads the kernels
    trace: list[Progress] = []
    plan = solve(market, progress=trace.append, **arguments)
    # Not getrusage, whose peak a child inherits from its parent.
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return Run(plan, trace, int(peak) / 1024)


def run_apart(market: Market, **arguments: object) -> Run:
    """In a process of its own, so that its peak memory is its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_run_here, (market, arguments))


def waivers(plan: Plan) -> int:
    return sum(share.waived for share in plan.services.values())


def measure_compile(_: argparse.Namespace) -> None:
    command = [sys.executable, "-c", f"from {warm_up.__module__} import warm_up; warm_up()"]
    with tempfile.TemporaryDirectory() as cache:
        for title in ("first start, compiling", "later starts"):
            began = time.perf_counter()
            subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True)
            print(f"{title}: {time.perf_counter() - began:.1f} s")


def measure_ratio(options: argparse.Namespace) -> None:
    seeds = range(options.seed, options.seed + 2)
    fresh = {f"fresh m5, seed {seed}": m5(4, seed) for seed in seeds}
    fresh |= {f"fresh roomy, seed {seed}": roomy(10, 4, 6, seed) for seed in seeds}
    head("Market", "Default", "`duality`", "Ratio")
    for markets in (stored("table", "*-m10-n4-*"), fresh):
        ratios = []
        for name, market in markets.items():
            plans = [solve(market) for _ in range(9)]
            seconds = statistics.median(plan.seconds for plan in plans)
            baseline = solve(market, method="duality", time_limit=options.cap)
            finished = baseline.status == "optimal"
            assert all(plan.status == "optimal" for plan in plans)
            assert not finished or abs(baseline.profit / plans[0].profit - 1) < 1e-5
            ratios.append(baseline.seconds / seconds)
            ratio = f"{'' if finished else 'at least '}{ratios[-1]:,.0f}"
            row(name, f"{seconds * 1e3:.1f} ms", f"{baseline.seconds:.2f} s", ratio)
        row("**median**", "", "", f"**{statistics.median(ratios):,.0f}**")


def measure_proof(options: argparse.Namespace) -> None:
    seeds = range(options.seed, options.seed + 10)
    head("Markets", "Proven", "Median", "Slowest", "Within the target")
    for nodes, target in ((6, 1), (8, 10)):
        groups = {name: [market] for name, market in stored("table", f"*-n{nodes}-*").items()}
        groups[f"fresh m5, {nodes} nodes"] = [m5(nodes, seed) for seed in seeds]
        groups[f"fresh roomy, {nodes} nodes"] = [roomy(10, nodes, 6, seed) for seed in seeds]
        for name, markets in groups.items():
            plans = [solve(market, time_limit=30) for market in markets]
            times, proven = [p.seconds for p in plans], sum(p.status == "optimal" for p in plans)
            in_time = sum(seconds <= target for seconds in times)
            middle, slowest = f"{statistics.median(times):.2f} s", f"{max(times):.2f} s"
            row(name, f"{proven} of {len(plans)}", middle, slowest, f"{in_time} in {target} s")


def measure_large(options: argparse.Namespace) -> None:
    markets = dict(sorted(stored("large").items(), key=lambda item: len(item[1].nodes)))
    for size in ((50, 12, 10), (197, 30, 20), (754, 100, 50)):
        markets["fresh-m{}-n{}-k{}".format(*size)] = roomy(*size, options.seed)
    traces = {}
    titles = "Time", "First plan", "Profit", "Bound", "Gap", "Memory", "Next period: time, gap"
    head("Market", *titles)
    for name, market in markets.items():
        limit = options.scale * (300 if len(market.nodes) > 30 else 60)
        plan, trace, megabytes = run_apart(market, time_limit=limit)
        traces[name] = [p for p in trace if p.waived_priority == trace[-1].waived_priority]
        traces[name].append(Progress(plan.seconds, plan.profit, plan.bound))
        later = solve(next_period(market, options.seed), previous=plan, time_limit=limit / 10)
        row(
            name + (f", {waivers(plan)} waived" if waivers(plan) else ""),
            f"{plan.seconds:.1f} s",
            f"{traces[name][0].seconds:.1f} s",
            f"{plan.profit:,.1f}",
            f"{plan.bound:,.1f}",
            f"{plan.gap:.1%}",
            f"{megabytes:.0f} MB",
            f"{later.seconds:.1f} s, {later.gap:.1%}"
            + ", waives more" * (waivers(later) > waivers(plan)),
        )
    if options.plot:
        plot(traces, options.plot)


def plot(traces: dict[str, list[Progress]], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, trace in traces.items():
        gaps, style = [100 * (p.gap or 1e-3) for p in trace], "--" if "fresh" in name else "-"
        axes.step([p.seconds for p in trace], gaps, style, where="post", label=name)
    axes.set(xscale="log", yscale="log", xlabel="Seconds", ylabel="Proven gap, %")
    axes.set_xlim(left=0.1)
    axes.set_yticks([1, 3, 5, 10, 30, 100], labels=["1", "3", "5", "10", "30", "100"])
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)


def measure_profile(options: argparse.Namespace) -> None:
    """Shares of the processor time in a minute's solve, on the markets with the widest gaps."""
    parts = {
        "Annealing": (annealer, "anneal"),
        "Relaxation at the root": (master, "evaluate"),
        "Its linear program": (master.Master, "_propose"),
        "Splitting boxes": (tree, "explore"),
        "Verifying": (verifier, "verify"),
    }
    spent: Counter[str] = Counter()

    def timed(title: str, function: Callable) -> Callable:
        def call(*arguments: object) -> object:
            began = time.thread_time()
            result = function(*arguments)
            spent[title] += time.thread_time() - began
            return result

        return call

    head("Market", *parts)
    with ExitStack() as stack:
        for title, (owner, name) in parts.items():
            stack.enter_context(patch.object(owner, name, timed(title, getattr(owner, name))))
        for name, market in stored("large").items():
            if len(market.nodes) >= 30:
                spent.clear()
                began = time.process_time()
                solve(market, time_limit=60 * options.scale)
                total = time.process_time() - began
                row(name, *(f"{spent[title] / total:.1%}" for title in parts))


def measure_growth(options: argparse.Namespace) -> None:
    head("Access points", "Nodes", "Services", "Time", "Gap", "Memory")
    for size in ((10, 4, 6), (100, 4, 6), (10, 40, 6), (10, 4, 60)):
        plan, _, megabytes = run_apart(roomy(*size, options.seed), time_limit=20)
        gap = "proven" if plan.status == "optimal" else f"{plan.gap:.2%}"
        row(*size, f"{plan.seconds:.3f} s", gap, f"{megabytes:.0f} MB")


def measure_duality(options: argparse.Namespace) -> None:
    head("Market", "Time", "Profit", "Waived", "Bound")
    for name, market in stored("large").items():
        try:
            plan = solve(market, method="duality", time_limit=60 * options.scale)
        except InputError as refusal:
            row(name, f"refused: {refusal}", "", "", "")
        else:
            profit, bound = f"{plan.profit:,.1f}", f"{plan.bound:,.1f}"
            row(name, f"{plan.seconds:.0f} s", profit, waivers(plan), bound)


def main() -> None:
    parts = {name[8:]: part for name, part in globals().items() if name.startswith("measure_")}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--seed", type=int, default=2000, help="of the fresh markets")
    parser.add_argument("--cap", type=float, default=30, help="seconds for the baseline")
    parser.add_argument("--scale", type=float, default=1, help="share of the long time limits")
    parser.add_argument("--plot", help="draw gap against time into this file")
    options = parser.parse_args()
    warm_up()
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
