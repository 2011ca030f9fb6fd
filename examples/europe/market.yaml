# A made-up operator in 22 European cities, with everything but the prices in tables.
version: 1
cloud: {price: 0.01, delay_ms: 45}
price_levels: [0.015, 0.02, 0.025, 0.03, 0.04]
# Ration each node, and plan for the demand to come: limits may be missed in 1% of periods.
quotas: true
forecast: {risk: 0.01}

network:
  map: links.csv
  positions: cities.csv
  ms_per_km: 0.015      # a round trip, on fibre half as long again as the straight line
  access_delay_ms: 2

nodes: nodes.csv
services: services.csv
demand: demand.csv
