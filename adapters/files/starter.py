"""A first market: the commented example, or one fitted to the user's own network and demand."""

import json
import os
import statistics
from collections import defaultdict
from importlib.resources import files
from pathlib import Path

from edgefare.adapters.files.demand import read_demand
from edgefare.adapters.files.network import Topology
from edgefare.adapters.files.sites import listed
from edgefare.adapters.files.sources import Network, Source
from edgefare.adapters.files.text import log, refusal

NODES = 4
CANDIDATES = 60


def example_market() -> str:
    return files("edgefare.adapters.files").joinpath("starter.yaml").read_text(encoding="utf-8")


def fitted_market(network: Network, demand: Path | None, folder: Path) -> str:
    """A market to save in `folder`. Its nodes and terms are placeholders of a fitting size."""

    def pointer(file: str | Path) -> str:
        path = file if Path(file).is_absolute() else os.path.relpath(file, folder)
        return _quoted(Path(path).as_posix())

    topology = Topology.read(network)
    lines = [example_market().partition("nodes:")[0] + "network:"]
    for kind, source in (("map", network.map), ("matrix", network.matrix)):
        lines += [f"  {kind}: {pointer(source.file)}"] if source else []
    if network.positions:
        lines.append(f"  positions: [{', '.join(pointer(s.file) for s in network.positions)}]")
    if not network.matrix:
        lines.append("  ms_per_km: 0.005                # light in fibre, one way")
    lines += _default_link(topology)
    wanted, services = _demand(topology, demand)
    if demand:
        lines += ["", f"demand: {pointer(demand)}"]

    vcpu = max(float(f"{sum(wanted.values()) / NODES * 0.7:.2g}"), 1.0)
    lines += ["", "# Placeholders, at the sites nearest to the demand. Put your own here, or in a"]
    lines += ["# table with these columns and `nodes: nodes.csv`.", "nodes:"]
    for number, site in enumerate(_central_sites(topology, wanted), 1):
        lines += [f"  - name: edge-{number}", f"    site: {_quoted(site)}", f"    vcpu: {vcpu:g}"]
        lines += [f"    storage_gb: {max(1000, 40 * len(services))}"]
        lines += [f"    {kind}_cost: {vcpu * 0.004:.3g}" for kind in ("fixed", "variable")]
    lines += [
        "",
        "# Placeholder terms. `delay_penalty` is what a service would pay to save one ms on",
    ]
    lines += [
        "# one vCPU, and `max_delay_ms` limits its average at each access point.",
        "services:",
    ]
    for name in services:
        lines += [f"  - name: {_quoted(name)}", "    delay_penalty: 0.0006", "    size_gb: 40"]
        lines += ["    placement_cost: 0.02", "    max_delay_ms: 45"]
        if not demand:
            lines += ["    demand:", *(f"      {_quoted(s)}: {x:g}" for s, x in wanted.items())]
    return "\n".join(lines) + "\n"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=not text.isprintable())


def _default_link(topology: Topology) -> list[str]:
    """Sets, and tells of, a delay for the links that have none."""
    links = topology.map.links if topology.map else []
    delays = [delay for link in links if (delay := topology.link_delay(link)) is not None]
    if len(delays) == len(links):
        return []
    typical = float(f"{statistics.median(delays):.2g}") if delays else 5.0
    topology.network = topology.network.model_copy(update={"default_link_ms": typical})
    unplaced = [site for site, position in topology.sites.positions.items() if not position]
    guess = "the median of the others" if delays else "a guess"
    log.warning(
        "%d links have no delay, as there is no position for %s; default_link_ms is set to %g, %s",
        *(len(links) - len(delays), listed(unplaced), typical, guess),
    )
    return [f"  default_link_ms: {typical:<14g} # for links to sites without a position: {guess}"]


def _demand(topology: Topology, demand: Path | None) -> tuple[dict[str, float], list[str]]:
    """The vCPU wanted at each site, and the services."""
    if demand is None:
        sites = topology.entry_sites()
        return dict.fromkeys(sites[:: max(len(sites) // 12, 1)][:12], 20.0), ["my-service"]
    table, entries = read_demand(Source(file=str(demand)), None, topology.sites.positions)
    wanted: dict[str, float] = defaultdict(float)
    for row, (_, point), vcpu in entries:
        try:
            wanted[topology.sites.find(point)] += vcpu
        except ValueError as error:
            table.fault(row, "", str(error))
    table.check()
    if not entries:
        raise refusal(demand, "has no rows of demand")
    return wanted, list(dict.fromkeys(service for _, (service, _), _ in entries))


def _central_sites(topology: Topology, wanted: dict[str, float]) -> list[str]:
    """Greedily, the sites that bring the demand's mean delay down most."""
    busiest = sorted(wanted, key=lambda site: -wanted[site])
    candidates = (topology.measured_columns or busiest)[:CANDIDATES]
    delays = topology.delays(busiest, candidates)
    nearest, chosen = dict.fromkeys(wanted, 1e6), []
    for _ in range(min(NODES, len(candidates))):
        after = {
            site: {point: min(ms, delays[point].get(site, ms)) for point, ms in nearest.items()}
            for site in candidates
            if site not in chosen
        }
        chosen.append(
            min(after, key=lambda site: sum(wanted[p] * ms for p, ms in after[site].items()))
        )
        nearest = after[chosen[-1]]
    return chosen
