"""Writes one trace in each layout and spelling that tools and people use."""

import csv
import gzip
import io
import json
from datetime import UTC, timedelta
from zoneinfo import ZoneInfo

import openpyxl
import pyarrow as pa
import pyarrow.parquet

BERLIN = ZoneInfo("Europe/Berlin")
LOCAL = {"timezone": "Europe/Berlin"}

# Each gives a time's cells by heading, and the options that it needs.
TIMES = {
    "iso": (lambda t: {"time": t.isoformat().replace("+00:00", "Z")}, {}),
    "offset": (lambda t: {"timestamp": str(t.astimezone(BERLIN))}, {}),
    "local": (lambda t: {"Time": f"{t.astimezone(BERLIN):%Y-%m-%d %H:%M:%S}"}, LOCAL),
    "go": (lambda t: {"time": f"{t.astimezone(BERLIN):%F %T.%f000 %z %Z} m=+0.01"}, {}),
    "javascript": (lambda t: {"Time": f"{t:%a %b %d %Y %T} GMT+0000 (Greenwich Mean Time)"}, {}),
    "seconds": (lambda t: {"ts": f"{t.timestamp():.3f}"}, {}),
    "milliseconds": (lambda t: {"Time": f"{t.timestamp() * 1000:.0f}"}, {}),
    "nanoseconds": (lambda t: {"_time": f"{t.timestamp() * 1000:.0f}000000"}, {}),
    "compact": (lambda t: {"time": f"{t:%Y%m%d%H%M%S}"}, {}),
    "two digits": (lambda t: {"time": f"{t:%y-%m-%d %T}"}, {"time_format": "%y-%m-%d %H:%M:%S"}),
    "american": (lambda t: {"Time (UTC)": f"{t:%m/%d/%Y %I:%M:%S %p}"}, LOCAL),
    "serial": (lambda t: {"time": f"{t.timestamp() / 86400 + 25569:.8f}"}, {}),
    "date and time": (lambda t: {"Date": f"{t:%d.%m.%Y}", "Time": f"{t:%T}"}, {}),
    "date and hour": (lambda t: {"date": f"{t:%F}", "hour": t.hour, "minute": t.minute}, {}),
}
VALUES = {
    "plain": (str, {}),
    "comma": (lambda x: f"{x:.2f}".replace(".", ","), {}),
    "millicores": (lambda x: f"{x * 1000:.0f}m", {}),
    "with unit": (lambda x: f"{x} cores", {}),
    "requests": (lambda x: f"{x * 100:.0f} req/s", {"scale": 0.01}),
}
LEGENDS = [
    '{{access_point="{1}", service="{0}"}}',
    'vcpu_used{{job="edge", service="{0}", site="{1}"}}',
    "cpu.mean {{access_point: {1}, service: {0}}}",
    "{0} - {1}",
    "{1}/{0}",
    "Value {0} {1}",
]


def long(samples, legend):
    return [[t | {"service": s, "access_point": p, "vcpu": x} for t, s, p, x in samples]]


def labels_as_fields(samples, legend):
    return [[t | {"app": s, "job": "edge", "site": p, "Value #A": x} for t, s, p, x in samples]]


def series_as_rows(samples, legend):
    by_series = sorted(samples, key=lambda sample: sample[1:3])
    return [[{"Series": legend.format(s, p)} | t | {"Value": x} for t, s, p, x in by_series]]


def column_for_each_series(samples, legend):
    return [_pivot((t, legend.format(s, p), x) for t, s, p, x in samples)]


def column_for_each_service(samples, legend):
    return [_pivot((t | {"access_point": p}, s, x) for t, s, p, x in samples)]


def column_for_each_access_point(samples, legend):
    return [_pivot((t | {"service": s}, p, x) for t, s, p, x in samples)]


def one_below_the_other(samples, legend):
    pairs = sorted({sample[1:3] for sample in samples})
    return [
        [t | {legend.format(*pair): x} for t, *own, x in samples if tuple(own) == pair]
        for pair in pairs
    ]


LAYOUTS = [
    *(long, labels_as_fields, series_as_rows, one_below_the_other),
    *(column_for_each_series, column_for_each_service, column_for_each_access_point),
]


def _pivot(cells):
    rows = {}
    for known, heading, value in cells:
        # The offset keeps apart the two passes of a repeated hour.
        rows.setdefault(tuple(known.items()), dict(known))[heading] = value
    return list(rows.values())


def table(layout, trace, time, value, legend, late=lambda pair: 0):
    """Frames of rows, the first of each its header."""
    samples = [
        (time(at := p.time + timedelta(seconds=late(pair))) | {None: at}, *pair, value(vcpu))
        for p in trace
        for pair, vcpu in p.demand.items()
    ]
    frames = []
    for rows in layout(samples, legend):
        headings = [h for h in dict.fromkeys(h for row in rows for h in row) if h is not None]
        frames.append([headings, *([row.get(h, "") for h in headings] for row in rows)])
    return [row for frame in frames for row in frame]


def as_csv(rows, delimiter=",", quoting=csv.QUOTE_MINIMAL):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(rows)
    return text.getvalue().encode()


def as_grafana_for_excel(rows):
    return ("sep=;\r\n" + as_csv(rows, ";", csv.QUOTE_ALL).decode()).encode("utf-16")


def as_gzip(rows):
    return gzip.compress(as_csv(rows, "\t"))


def as_workbook(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def as_parquet(rows):
    file = io.BytesIO()
    columns = [[None if cell == "" else cell for cell in c] for c in zip(*rows[1:], strict=True)]
    pyarrow.parquet.write_table(pa.table(columns, rows[0]), file)
    return file.getvalue()


CONTAINERS = [as_csv, as_grafana_for_excel, as_gzip, as_workbook, as_parquet]


def as_prometheus(trace, late=lambda pair: 0, **labels):
    series = {}
    for period in trace:
        for pair, vcpu in period.demand.items():
            at = period.time.astimezone(UTC).timestamp() + late(pair)
            series.setdefault(pair, []).append([at, str(vcpu)])
    result = [
        {"metric": {"service": service, "access_point": point, **labels}, "values": values}
        for (service, point), values in series.items()
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})
