import gzip
import io
import json
import random
import sys
from datetime import UTC, datetime, timedelta

import pytest

from edgefare.adapters.files import TracePeriod, load_trace
from edgefare.adapters.files.traces import delimited, reading
from edgefare.optimizer import InputError
from edgefare.research.backtest import simulation
from tests.adapters.files import exports

PAIRS = [(service, point) for service in ("api", "web") for point in ("east", "west")]
T0, T1 = "2026-06-01T00:00:00Z", "2026-06-01T01:00:00Z"
HEADER = "time,service,access_point,vcpu\n"


def random_trace(rng):
    """Over the night in which Berlin's clocks go back, with a few samples lost."""
    start, minutes = datetime(2026, 10, 24, 23, tzinfo=UTC), rng.choice([20, 30, 60])
    trace = [
        TracePeriod(
            start + timedelta(minutes=minutes * n), {p: rng.randrange(4000) / 100 for p in PAIRS}
        )
        for n in range(240 // minutes)
    ]
    del trace[-1].demand[rng.choice(PAIRS)]
    return trace


def plans(market, trace):
    periods = simulation.replay(market, trace)
    return [(p.time, p.plan.prices, p.plan.services, p.plan.profit) for p in periods]


@pytest.mark.parametrize("layout", exports.LAYOUTS)
@pytest.mark.parametrize("spelling", exports.TIMES)
def test_one_trace_in_every_layout_and_spelling_gives_the_same_plans(
    read, market, monkeypatch, layout, spelling
):
    rng = random.Random(f"{layout.__name__} {spelling}")
    trace, (time, time_options) = random_trace(rng), exports.TIMES[spelling]
    # Half of the files go the way of large ones: through Arrow, in many blocks.
    if rng.random() < 0.5:
        monkeypatch.setattr(delimited, "SMALL_BYTES", 0)
        monkeypatch.setattr(delimited, "BLOCK_BYTES", 200)
    containers = exports.CONTAINERS[: -1 if layout is exports.one_below_the_other else None]
    for value, options in exports.VALUES.values():
        offsets = {pair: rng.randint(-4, 4) * (spelling != "date and hour") for pair in PAIRS}
        # A series just ahead of the hour would put the clock change itself in doubt.
        late = offsets.get if spelling != "local" and rng.random() < 0.5 else lambda pair: 0
        if len({late(pair) for pair in PAIRS}) == 1:
            late = dict.fromkeys(PAIRS, 0).get
        rows = exports.table(layout, trace, time, value, rng.choice(exports.LEGENDS), late)
        found = read(rng.choice(containers)(rows), market, **options | time_options)
        assert found == trace
    assert plans(market, found[:2]) == plans(market, trace[:2])


@pytest.mark.parametrize("seed", range(5))
def test_a_reply_of_prometheus_reads_whole_or_in_part(read, seed):
    rng = random.Random(seed)
    trace, offsets = random_trace(rng), {pair: rng.uniform(-9, 9) for pair in PAIRS}
    reply = exports.as_prometheus(trace, offsets.get, __name__="vcpu", job="edge")
    data = json.loads(reply)["data"]
    for text in (reply, json.dumps(data, indent=2), json.dumps(data["result"])):
        assert read(text) == trace


def reply(*series):
    result = [
        {"metric": labels, "values": [[1780272000 + 60 * n, x] for n, x in enumerate(values)]}
        for labels, values in series
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})


WEB = {"service": "web", "access_point": "east"}
PODS = reply((WEB | {"pod": "a"}, "12"), (WEB | {"pod": "b"}, "34"))
METRICS = reply((WEB | {"__name__": "used"}, "12"), (WEB | {"__name__": "asked"}, "46"))


@pytest.mark.parametrize(
    ("text", "cause", "options"),
    [
        (PODS, "pod='a' and pod='b'; if they add up, state --sum", {"sum": True}),
        (METRICS, "state one with --value-column", {"value_column": "asked"}),
        (
            f"time,service,access_point,pod,vcpu\n{T0},web,east,a,1\n{T0[:-2]}3Z,web,east,b,3\n"
            f"{T1},web,east,a,2\n{T1[:-2]}3Z,web,east,b,4",
            "state --sum",
            {"sum": True},
        ),
        (
            f"time,service,site,metric,value\n{T0},web,east,cpu,4\n{T0},web,east,ram,9\n"
            f"{T1},web,east,cpu,6",
            "state one with --value-column",
            {"value_column": "cpu"},
        ),
        (reply(({"access_point": "east"}, "46")), "--service NAME", {"service": "web"}),
        (f"Time,east\n{T0},4\n{T1},6", "'east' names no service", {"service": "web"}),
        (f"Time,web\n{T0},4\n{T1},6", "names no access point", {"access_point": "east"}),
        (
            f"Time,web-canary east\n{T0},4\n{T1},6",
            "--legend",
            {"legend": "{{service}}-{{track}} {{access_point}}"},
        ),
        (
            reply(({"service": "kubelet", "owner": "web", "site": "east"}, "46")),
            "if 'owner' names the service, state --service-column",
            {"service_column": "owner"},
        ),
        (
            f"time,service,site,hits,errors\n{T0},web,east,400,1\n{T1},web,east,600,1",
            "--value-column",
            {"value_column": "hits", "scale": 0.01},
        ),
        (HEADER + f"{T0},web,east,40%\n{T1},web,east,60%", "state their --scale", {"scale": 10}),
        (
            f"time,service,site,CPU (%)\n{T0},web,east,40\n{T1},web,east,60",
            "--scale",
            {"scale": 0.1},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_a_refusal_names_the_option_that_settles_it(read, market, text, cause, options):
    with pytest.raises(InputError, match=cause):
        read(text, market)
    found = read(text, market, **options)
    assert [period.demand for period in found] == [{("web", "east"): 4}, {("web", "east"): 6}]


@pytest.mark.parametrize(
    "text",
    [
        f"time,service,site,cpu (millicores)\n{T0},web,east,2500",
        f"time,service,site,usage_millicores,notes\n{T0},web,east,2500,fine",
        f"Time,owner,where,Value\n{T0},web,east,0.0025 K",
        f"time,service,site,vcpu (peak),vcpu\n{T0},web,east,9,2.5",
        f",web east,Total\n{T0},2.5,2.5",
        f"Exported,{T1}\n\ntime,service,access_point,vcpu\n{T0},web,east,2.5",
        f"date,time,service,access_point,vcpu\n2026-06-01,{T0},web,east,2.5",
        "year,month,day,hour,service,access_point,vcpu\n2026,6,1,0,web,east,2.5",
        "date,hour,service,east\n2026-06-01,00:00-01:00,web,2.5",
        f"Unnamed: 0,time,service,east\n0,{T0},web,2.5",
        f'Time;rate(x{{a="b"}}[5m]) {{Access Point="East", Service="Web"}}\n{T0};2.5',
        "date,hour,service,access_point,vcpu\n2026-05-31,24,web,east,2.5",
        "Date,Time,service,access_point,vcpu\n6/1/2026,12:00 AM,web,east,2.5",
    ],
)
def test_headings_and_the_names_of_the_market_show_the_layout(read, market, text):
    expected = TracePeriod(datetime(2026, 6, 1, tzinfo=UTC), {("web", "east"): 2.5})
    assert read(text, market, day_first=False) == [expected]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (reply((WEB | {"__name__": "cpu_seconds_total"}, "159")), "is a counter"),
        ('{"status": "error", "error": "parse error"}', "error of Prometheus.*parse error"),
        (reply(), "the query matched nothing"),
        (reply((WEB, "12"))[:-9], "not valid JSON"),
        ('[{"time": 1}]', "not a reply of Prometheus"),
        (reply((WEB, ["1", "+Inf"])), 'service="web".*should be from 0'),
        (f"Time,web / east\n{T0},1", "--legend"),
        (gzip.compress(b"time" * 99)[:-9], "damaged gzip"),
        (f"Time,a,Time,b\n{T0},1,{T1},2", "several columns of times"),
        (f"{T0},web,east,1\n{T1},web,east,2", "has no header"),
        ("date,hour,service,east\n2026-06-01,1,a,1\n2026-06-01,,a,1", "csv:3: date: is missing"),
        (b"PAR1\0\0PAR1", "Parquet"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_no_demand_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize("name", ["app", "cpu", "job", "region", "hour"])
def test_a_service_may_be_called_as_a_heading_is(read, name):
    (period,) = read(f"time,access_point,{name},web\n{T0},east,1,2")
    assert period.demand == {(name, "east"): 1, ("web", "east"): 2}


def test_labels_in_headings_can_be_named_by_options(read):
    text = f'Time,"{{team=""web"", zone=""east""}}"\n{T0},1'
    (period,) = read(text, service_column="team", access_point_column="zone")
    assert period.demand == {("web", "east"): 1}


@pytest.mark.parametrize("blank", ["", "NaN", "null", "undefined", "-", "#N/A"])
def test_a_missing_sample_is_counted_and_is_not_zero(read, caplog, blank):
    trace = read(f"Time,service,east,west\n{T0},web,1,2\n{T1},web,{blank},4")
    assert trace[1].demand == {("web", "west"): 4}
    assert "trace.csv:3: 1 of 4 samples is missing" in caplog.text


def test_a_fault_deep_in_a_large_file_has_its_line(read, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 40_000)
    rows = [f"{1780272000 + 60 * n},web,east,1" for n in range(6000)]
    rows[10], rows[2000], rows[2001] = "", "# restarted", '1780000000,"we\nb",east,1'
    rows[5000] += "x"
    with pytest.raises(InputError, match=r"^trace.csv:5003: vcpu: '1x' is not in vCPU"):
        read(HEADER + "\n".join(rows))


def test_a_dash_is_standard_input(monkeypatch):
    packed = gzip.compress(f"{HEADER}{T0},web,east,2".encode())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(packed)))
    assert load_trace("-")[0].demand == {("web", "east"): 2}


def test_the_limit_on_size_holds_for_what_is_unpacked(read, monkeypatch):
    monkeypatch.setattr(reading, "MAX_TRACE_BYTES", 2**20)
    with pytest.raises(InputError, match="larger than the limit of 1 MiB"):
        read(gzip.compress(b" " * 2**22))


@pytest.mark.parametrize("container", [exports.as_workbook, exports.as_parquet])
def test_times_and_numbers_keep_their_own_types(read, container):
    times = [datetime(2026, 6, 1, hour) for hour in (0, 1)]
    rows = [["time", "service", "site", "vcpu"], *([t, "web", 7, 1.234] for t in times)]
    assert read(container(rows)) == [
        TracePeriod(time.replace(tzinfo=UTC), {("web", "7"): 1.234}) for time in times
    ]


def test_progress_rises_to_the_whole(read, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 100)
    shares = []
    read(HEADER + "".join(f"{1780272000 + n},a,b,1\n" for n in range(50)), progress=shares.append)
    assert len(shares) > 5 and shares == sorted(shares) and shares[-1] == 1
