"""A provider reports its demand, and checks the platform's allocation against its own answer.

With a daemon running on examples/coast/market.yaml:

    python examples/provider.py examples/coast/market.yaml
"""

import sys

from edgefare.client import Client, best_answer, load_market

SERVICE, DEMAND = "gaming", {"old-town": 15.5, "stadium": 21.0}

market = load_market(sys.argv[1])
provider = next(service.provider for service in market.services if service.name == SERVICE)
with Client(provider=provider) as platform:
    platform.publish_demand(SERVICE, DEMAND)
    print("Waiting for a plan that knows of the new demand.", flush=True)
    for allocation in platform.allocations(SERVICE, follow=True):
        if all(allocation.demand.get(point, 0) >= vcpu for point, vcpu in DEMAND.items()):
            break

for node, vcpu in allocation.vcpu.items():
    print(f"{node}: {vcpu:.1f} vCPU at {allocation.prices[node]}")
print(f"cloud: {allocation.cloud_vcpu:.1f} vCPU; the bill is {allocation.bill:.4f} an hour")
answer = best_answer(market, allocation)
print("That is our own best answer." if answer.agrees else f"We would rather buy {answer.vcpu}.")
