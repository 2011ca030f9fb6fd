# A made-up coast with a port, a city and a hinterland. Demand is at its daily mean.
version: 1
cloud: {price: 0.012, delay_ms: 55}
price_levels: [0.015, 0.02, 0.03, 0.04, 0.05]
# Ration each node, and plan for the demand to come: limits may be missed in 1% of periods.
quotas: true
forecast: {risk: 0.01}
nodes:
  - {name: harbour, vcpu: 64, storage_gb: 240, fixed_cost: 0.35, variable_cost: 0.25}
  - {name: downtown, vcpu: 96, storage_gb: 300, fixed_cost: 0.6, variable_cost: 0.4}
  - {name: campus, vcpu: 48, storage_gb: 160, fixed_cost: 0.25, variable_cost: 0.2}
  - {name: airport, vcpu: 64, storage_gb: 240, fixed_cost: 0.55, variable_cost: 0}
access_points:
  - {name: docks, delay_ms: {harbour: 2, downtown: 9, campus: 19, airport: 24}}
  - {name: old-town, delay_ms: {harbour: 7, downtown: 3, campus: 13, airport: 18}}
  - {name: stadium, delay_ms: {harbour: 13, downtown: 5, campus: 9, airport: 12}}
  - {name: university, delay_ms: {harbour: 20, downtown: 11, campus: 2, airport: 16}}
  - {name: suburbs, delay_ms: {harbour: 23, downtown: 14, campus: 8, airport: 7}}
  - {name: terminal, delay_ms: {harbour: 26, downtown: 17, campus: 15, airport: 2}}
services:
  - name: gaming
    demand: {old-town: 12, stadium: 6, university: 14, suburbs: 18}
    delay_penalty: 0.0007
    max_delay_ms: 35
    size_gb: 120
    placement_cost: 0.03
    install_cost: 0.02
  - name: cameras
    demand: {docks: 16, old-town: 10, stadium: 5, terminal: 14}
    delay_penalty: 0.0004
    size_gb: 60
    placement_cost: 0.02
    install_cost: 0.01
  - name: ar-maps
    demand: {old-town: 14, stadium: 8, university: 5, terminal: 8}
    delay_penalty: 0.0009
    max_delay_ms: 30
    size_gb: 80
    placement_cost: 0.02
    install_cost: 0.01
  - name: robots
    demand: {docks: 20, terminal: 9}
    delay_penalty: 0.0006
    max_delay_ms: 25
    budget: 3
    size_gb: 40
    placement_cost: 0.01
    priority: 3
