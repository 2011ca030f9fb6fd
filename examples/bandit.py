"""An epsilon-greedy bandit chooses one price for all nodes, and is scored beside Edgefare."""

import random
from pathlib import Path
from statistics import fmean

from edgefare.optimizer import solve
from edgefare.research import DaemonPolicy, Decision, Environment, load_market, load_trace

folder = Path(__file__).parent / "coast"
market = load_market(folder / "market.yaml")
env = Environment(market, load_trace(folder / "demand.csv", market))

# The bandit learns the price alone. It keeps one placement, which is planned for the mean demand.
fixed = Decision.from_plan(solve(market, scheme="flat"))
rewards: dict[float, list[float]] = {price: [] for price in market.levels(market.nodes[0])}
rng = random.Random(0)

observation, info = env.reset()
terminated = False
while not terminated:
    untried = [price for price, seen in rewards.items() if not seen]
    if untried or rng.random() < 0.1:
        price = rng.choice(untried or list(rewards))
    else:
        price = max(rewards, key=lambda arm: fmean(rewards[arm]))
    action = Decision(dict.fromkeys(fixed.prices, price), fixed.placement, fixed.quotas)
    observation, reward, terminated, truncated, info = env.step(action)
    rewards[price].append(reward)

for name, episode in {"bandit": env.episode, "edgefare": env.run(DaemonPolicy())}.items():
    missed = sum(row["missed"] > 0 for row in episode.rows())
    print(f"{name}: profit {episode.profit:.2f}, welfare {episode.welfare:.2f}, missed {missed}")
