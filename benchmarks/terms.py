"""What surviving a node's loss costs in profit, and what contracts cost in time.

    EDGEFARE_CASES=FOLDER python -m benchmarks.terms [survival] [contracts] [--seconds S]

The cases are those of `benchmarks.weeks`.
"""

import argparse
import os
import time
from pathlib import Path

from benchmarks.solver_runs import head, row
from benchmarks.weeks import by_service
from edgefare.adapters.files import TracePeriod, load_market, load_trace
from edgefare.cli.solving import load_kernels
from edgefare.optimizer import Market, solve
from edgefare.research.backtest.simulation import replay

ASKING = ("cloud-gaming", "ar-maps")
BUSY = 0.95  # the share of periods in which these services want less
PERIODS = 5
MAX_RATIO = 1.5


def load(case: str, **keys: object) -> tuple[Market, list[TracePeriod]]:
    folder = Path(os.environ["EDGEFARE_CASES"], "weeks", case)
    market = Market.from_dict(
        load_market(folder / "market.json").to_dict() | {"quotas": True} | keys
    )
    return market, list(load_trace(next(folder.glob("demand.csv*")), market))


def with_terms(market: Market, terms: dict[str, dict]) -> Market:
    data = market.to_dict()
    data["services"] = [own | terms.get(own["name"], {}) for own in data["services"]]
    return Market.from_dict(data)


def survival(seconds: float) -> None:
    head("Case", "Profit", "With survival", "Cost", "Survive")
    for case in ("geant", "city"):
        market, trace = load(case)
        demands = sorted(
            map(by_service, trace), key=lambda own: sum(sum(own[name].values()) for name in ASKING)
        )
        market = market.with_demand(demands[int(BUSY * len(demands))])
        asking = with_terms(market, {name: {"survive_node_loss": True} for name in ASKING})
        plain, plan = (solve(each, time_limit=seconds) for each in (market, asking))
        survivors = sum(bool(share.survives) for share in plan.services.values())
        cost = f"{1 - plan.profit / plain.profit:.1%}"
        row(
            case, f"{plain.profit:.2f}", f"{plan.profit:.2f}", cost, f"{survivors} of {len(ASKING)}"
        )


def contracts(seconds: float) -> None:
    """Successive periods as the daemon plans them: each search ends when its gains do."""
    market, trace = load("city", forecast={"risk": 0.01})
    jobs = [period.job for period in replay(market, trace[:PERIODS])]
    kinds = ({"max_price": 0.03}, {"price": 0.035}, {"max_price": 0.04, "fee": 0.1})
    terms = {
        service.name: {"contract": kinds[k % len(kinds)] | {"reserved": {market.nodes[k].name: 20}}}
        for k, service in enumerate(market.services[::2])
    }
    times = []
    for own in ({}, terms):
        plan, began = None, time.process_time()
        for job in jobs:
            common = {"outlook": job.outlook, "seed": job.seed, "period_hours": job.period_hours}
            plan = solve(with_terms(job.market, own), time_limit=seconds, previous=plan, **common)
        times.append(time.process_time() - began)
    head("CPU s for `city`", "With contracts on half the services", "Ratio", "Target")
    row(f"{times[0]:.1f}", f"{times[1]:.1f}", f"{times[1] / times[0]:.2f}", MAX_RATIO)


def main() -> None:
    parts = {"survival": survival, "contracts": contracts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default both")
    parser.add_argument("--seconds", type=float, default=30, help="for each solve")
    options = parser.parse_args()
    if {*options.parts} - {*parts} or "EDGEFARE_CASES" not in os.environ:
        parser.error(f"it needs EDGEFARE_CASES, and knows the parts {', '.join(parts)}")
    load_kernels()
    for part in options.parts or parts:
        parts[part](options.seconds)


if __name__ == "__main__":
    main()
