"""Time and peak memory of reading a trace, in a new process and with its imports.

python -m benchmarks.trace_reading [ROWS] [LAYOUT ...]
"""

import gzip
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

PAIRS = [(f"service-{s}", f"access-point-{p}") for s in range(10) for p in range(20)]
START = datetime(2026, 6, 1, tzinfo=UTC)
LAYOUTS = ("csv", "jitter", "european", "gzip", "grafana", "prometheus", "parquet")
READ = """
import re, sys, time
from edgefare.adapters.files import load_trace
periods = len(load_trace(sys.argv[1]))
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(periods, time.process_time(), int(peak) * 1024 / 1e6)
"""


def text_of(layout: str, periods: int) -> Iterator[str]:
    rng = np.random.default_rng(0)
    times = [START + timedelta(minutes=5 * n) for n in range(periods)]
    if layout == "prometheus":
        yield '{"status":"success","data":{"resultType":"matrix","result":['
        for n, (service, point) in enumerate(PAIRS):
            values = zip(times, rng.uniform(0, 50, periods).tolist(), strict=True)
            series = {"metric": {"service": service, "access_point": point}}
            points = [[int(at.timestamp()), str(vcpu)] for at, vcpu in values]
            yield "," * bool(n) + json.dumps(series | {"values": points}, separators=(",", ":"))
        yield "]}}"
        return
    if layout == "grafana":
        names = (f'"{{access_point=""{p}"", service=""{s}""}}"' for s, p in PAIRS)
        yield f'"Time",{",".join(names)}\r\n'
    else:
        yield "time,service,access_point,vcpu\n".replace(",", ";" if layout == "european" else ",")
    for at in times:
        cells = [f"{vcpu:.3f}" for vcpu in rng.uniform(0, 50, len(PAIRS)).tolist()]
        rows, stamp = zip(PAIRS, cells, strict=True), f"{at:%Y-%m-%dT%H:%M}"
        if layout == "grafana":
            yield f"{at:%Y-%m-%d %H:%M:%S},{','.join(cells)}\r\n"
        elif layout == "european":
            stamp = f"{at:%d.%m.%Y %H:%M}"
            yield "".join(f"{stamp};{s};{p};{x.replace('.', ',')}\n" for (s, p), x in rows)
        elif layout == "jitter":
            late = iter(rng.uniform(0, 9, len(PAIRS)).tolist())
            yield "".join(f"{stamp}:{next(late):06.3f}Z,{s},{p},{x}\n" for (s, p), x in rows)
        else:
            yield "".join(f"{stamp}:00Z,{s},{p},{x}\n" for (s, p), x in rows)


def write(layout: str, periods: int, folder: Path) -> Path:
    text, packed = folder / "trace", folder / "packed"
    with text.open("w", newline="") as file:
        file.writelines(text_of(layout, periods))
    if layout == "gzip":
        with text.open("rb") as source, gzip.open(packed, "wb", compresslevel=1) as target:
            shutil.copyfileobj(source, target)
    elif layout == "parquet":
        import pyarrow.csv
        import pyarrow.parquet

        pyarrow.parquet.write_table(pyarrow.csv.read_csv(text), packed)
    else:
        return text
    return packed


def main() -> None:
    rows = int(float(sys.argv[1])) if len(sys.argv) > 1 else 1_000_000
    print(
        "| Layout | Samples | File, MB | Wall, s | CPU, s | Peak, MB |\n|---|---|---|---|---|---|"
    )
    for layout in sys.argv[2:] or LAYOUTS:
        with tempfile.TemporaryDirectory() as folder:
            path, began = write(layout, rows // len(PAIRS), Path(folder)), time.monotonic()
            periods, cpu, peak = subprocess.check_output([sys.executable, "-c", READ, path]).split()
            wall, size = time.monotonic() - began, path.stat().st_size / 1e6
        assert int(periods) == rows // len(PAIRS)
        figures = f"{size:.0f} | {wall:.1f} | {float(cpu):.1f} | {float(peak):.0f}"
        print(f"| {layout} | {rows:,} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
