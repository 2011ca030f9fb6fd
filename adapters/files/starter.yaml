# A market for Edgefare. Money is per hour, prices are per vCPU-hour, delays are in ms.
# Check it with `edgefare validate`, and plan it with `edgefare solve`.
version: 1

cloud:                            # where demand goes that the edge does not win
  price: 0.01
  delay_ms: 60

price_levels: [0.01, 0.02, 0.03, 0.04, 0.05]     # what a node may ask
# price_range: {min: 0.01, max: 0.05, bits: 4}   # or 16 evenly spaced prices

quotas: true                      # ration each node, so that a surge cannot overload it
forecast: {risk: 0.01}            # plan for the demand to come; miss a limit in 1% of periods

nodes:                            # or a table, as in `nodes: nodes.csv`
  - name: edge-denver             # also its name in Kubernetes
    vcpu: 96
    storage_gb: 400
    fixed_cost: 0.5               # while it is on; for a rented node, the rent
    variable_cost: 0.4            # at full load
    labels: {gpu: "true"}
  - name: edge-salt-lake
    vcpu: 64
    storage_gb: 200
    fixed_cost: 0.35
    variable_cost: 0.25
  - name: edge-phoenix
    vcpu: 32
    storage_gb: 200
    fixed_cost: 0.9
    variable_cost: 0

access_points:                    # or let a map give the delays: `edgefare init --help`
  - name: boulder
    delay_ms: {edge-denver: 2.5, edge-salt-lake: 12, edge-phoenix: 19}
  - name: provo
    delay_ms: {edge-denver: 13, edge-salt-lake: 3, edge-phoenix: 16}
  - name: tucson
    delay_ms: {edge-denver: 21, edge-phoenix: 4}   # a node left out cannot be reached
    cloud_delay_ms: 48

services:
  - name: ar-maps
    demand: {boulder: 28, provo: 16, tucson: 10}   # vCPU
    delay_penalty: 0.0008         # what it would pay to save one ms on one vCPU
    size_gb: 40
    placement_cost: 0.02          # the platform's, on each node that hosts it
    max_delay_ms: 30              # on average, at each access point
    requires: {gpu: "true"}
    priority: 2                   # if limits must be waived, the least total priority goes
  - name: game-streams
    demand: {boulder: 30, provo: 34, tucson: 12}
    delay_penalty: 0.0006
    size_gb: 80
    placement_cost: 0.02
    max_delay_ms: 50
    budget: 2.5                   # its whole bill, cloud included
  - name: video-index
    demand: {boulder: 22, provo: 25, tucson: 18}
    delay_penalty: 0.0002
    size_gb: 60
    placement_cost: 0.02
    install_cost: 0.01            # paid once, on arriving at a node

# limits:                         # how far a plan may move from the one before it
#   max_price_steps: 1
#   max_moves: 4
