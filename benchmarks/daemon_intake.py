"""Demand events a second while the solver is busy, and the daemon's memory over a long run.

Then the same in a foreign form, and how long one provider waits while another floods.

python -m benchmarks.daemon_intake [SECONDS]
"""

import json
import random
import socket
import statistics
import struct
import sys
import time
from datetime import UTC, datetime

from kafka.record.memory_records import MemoryRecordsBuilder

from benchmarks.daemon_site import real_site

RATE = 20_000
NODES, POINTS, SERVICES = 20, 50, 10
BATCH = 2 * POINTS * SERVICES


def hard_market() -> dict:
    """Too large to be proven, so that each solve takes all of its time."""
    rng = random.Random(0)
    node = {"vcpu": 96, "storage_gb": 200, "fixed_cost": 0.5, "variable_cost": 0.4}
    return {
        "version": 1,
        "cloud": {"price": 0.01, "delay_ms": 60},
        "price_levels": [0.01, 0.02, 0.03, 0.04, 0.05],
        "nodes": [{"name": f"n{j}", **node} for j in range(NODES)],
        "access_points": [
            {"name": f"p{i}", "delay_ms": {f"n{j}": rng.uniform(2, 40) for j in range(NODES)}}
            for i in range(POINTS)
        ],
        "services": [
            {
                "name": f"s{k}",
                "demand": {f"p{i}": 5 for i in range(POINTS)},
                "delay_penalty": rng.uniform(0.0003, 0.001),
                "size_gb": 50,
            }
            for k in range(SERVICES)
        ]
        + [
            {"name": name, "provider": name, "demand": {}, "delay_penalty": 0, "size_gb": 0}
            for name in ("calm", "loud")
        ],
    }


def produce_request(topic: str, foreign: bool = False, only: str | None = None) -> bytes:
    """One batch, ready for the wire: a Python producer would take a core from the daemon.

    It has two values for each service and place, so every event is news however often it is sent.
    """
    batch, now = MemoryRecordsBuilder(2, 0, 2**20), datetime.now(UTC).isoformat()
    epoch_ms = int(time.time() * 1000)
    for n in range(BATCH):
        service, point = f"s{n % SERVICES}", f"p{n // SERVICES % POINTS}"
        event = {"version": 1, "time": now, "service": service, "access_point": point}
        event |= {"service": only or service, "vcpu": 4 + n / BATCH}
        if foreign:
            event["accessPoint"], event["traceId"] = event.pop("access_point"), f"{n:016x}"
            event |= {"time": epoch_ms, "vcpu": str(event["vcpu"])}
        value = json.dumps(event).encode()
        batch.append(None, f"{service}/{point}".encode(), value)
    batch.close()
    records, name = bytes(batch.buffer()), topic.encode()
    # Produce, version 3, without acknowledgement: one topic, partition 0.
    body = struct.pack(">hhihhhiih", 0, 3, 0, 0, -1, 0, 10_000, 1, len(name)) + name
    body += struct.pack(">iii", 1, 0, len(records)) + records
    return struct.pack(">i", len(body)) + body


def main(usual_seconds: int) -> None:
    with real_site() as site:
        site.market_file.write_text(json.dumps(hard_market()))
        daemon = site.lead(cluster="none", period_seconds=1, time_limit_seconds=10)
        host, port = site.broker.address.split(":")
        wire = site.resources.enter_context(socket.create_connection((host, int(port))))
        request, sent, started = produce_request(f"{site.name}.demand"), 0, time.monotonic()

        def accepted() -> float:
            return daemon.metric("edgefare_events_accepted_total")

        print("seconds  events sent  unread  resident MB  periods  last solve, s")
        for checkpoint in (1, 2, 5, 10):
            while sent < RATE * usual_seconds * checkpoint:
                time.sleep(max(0, started + sent / RATE - time.monotonic()))
                wire.sendall(request)
                sent += BATCH
            print(
                f"{time.monotonic() - started:7.0f}  {sent:11,}  {sent - accepted():6,.0f}"
                f"  {daemon.metric('process_resident_memory_bytes') / 1e6:11.1f}"
                f"  {daemon.metric('edgefare_period'):7.0f}"
                f"  {daemon.metric('edgefare_solve_seconds'):13.1f}",
                flush=True,
            )

        for form, burst in (("plain", 50 * RATE), ("foreign", 20 * RATE)):
            request = produce_request(f"{site.name}.demand", form == "foreign")
            sent, started = sent + burst, time.monotonic()
            for _ in range(burst // BATCH):
                wire.sendall(request)
            while accepted() < sent:
                time.sleep(0.25)
            rate = burst / (time.monotonic() - started)
            print(f"a burst of {burst:,}, {form}: {rate:,.0f} events a second")
        print(f"resident after it: {daemon.metric('process_resident_memory_bytes') / 1e6:.1f} MB")

        def delays() -> str:
            """From sending an event until the metrics count it."""
            seconds, counted = [], "edgefare_events_accepted_total"
            for n in range(20):
                before, started = daemon.metric(counted, topic="provider.calm"), time.monotonic()
                site.send("provider.calm", service="calm", access_point="p0", vcpu=n)
                while daemon.metric(counted, topic="provider.calm") == before:
                    time.sleep(0.005)
                seconds.append(time.monotonic() - started)
            return f"median {statistics.median(seconds):.2f} s, worst {max(seconds):.2f} s"

        print(f"a provider's event, alone: {delays()}")
        request = produce_request(f"{site.name}.provider.loud", only="loud")
        for _ in range(500):
            wire.sendall(request)
        print(f"the same, beside another's flood of {500 * BATCH:,}: {delays()}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 15)
