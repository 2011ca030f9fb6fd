import random
from datetime import UTC, datetime

import pytest

from edgefare.adapters.files import TracePeriod
from edgefare.optimizer import InputError

TIMES = [datetime(2026, 3, day, 14, 5, tzinfo=UTC) for day in (2, 14)]
DEMAND = {("maps", "Zürich"): 1250.5, ("maps", "010"): 0.125, ("no", "Orléans"): 3.0}
SPELLINGS = [
    *("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M", "%Y/%m/%d %H:%M:%S UTC", "%d.%m.%Y %H:%M"),
    *("%m/%d/%Y %I:%M %p", "%d/%m/%y %H:%M", "%a %d %b %Y %H:%M:%S GMT", "%Y%m%d%H%M%S"),
    *("%Y-%m-%d 15:%M CET", "%Y-%m-%d 16:%M GMT+2", "%Y-%m-%dT09:%M-05:00", "seconds", "ms"),
]


def spelt(time, spelling):
    counts = {"seconds": 1, "ms": 1000}
    return (
        f"{time.timestamp() * counts[spelling]:.0f}" if spelling in counts else f"{time:{spelling}}"
    )


@pytest.mark.parametrize("seed", range(80))
def test_a_trace_as_people_save_it_reads_as_a_clean_one(read, seed):
    rng = random.Random(seed)
    delimiter, spelling = rng.choice(",;\t|"), SPELLINGS[seed % len(SPELLINGS)]
    marks = rng.choice([",.", ",.", ".,", " ,"])
    rows = [
        [spelt(time, spelling), *pair, f"{vcpu:,}".translate(str.maketrans(",.", marks))]
        for time in TIMES
        for pair, vcpu in DEMAND.items()
    ]
    rng.shuffle(rows)
    header = rng.choice(
        [["time", "service", "access_point", "vcpu"], ["Time", " Service", "Access Point", "vCPU "]]
    )
    order = rng.sample(range(4), 4)
    lines = [
        delimiter.join(f'"{row[n]}"' if delimiter in row[n] else row[n] for n in order)
        for row in (header, *rows)
    ]
    lines.insert(rng.randrange(len(lines)), rng.choice(["", delimiter * 3]))
    title = rng.choice([[], ["Demand by time and service, March", ""], [f"sep={delimiter}"]])
    text = rng.choice(["\n", "\r\n", "\r"]).join([*title, *lines])
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
    assert read(text.encode(encoding)) == [TracePeriod(time, DEMAND) for time in TIMES]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("01/02/2026;a;b;1", "trace.csv:2: time: '01/02/2026' may have the day or the month first"),
        ("13/02/2026;a;b;1\n02/13/2026;a;b;1", "may have the day or the month first"),
        ("2026-01-02;a;b;1.234", "'1.234' may be 1.234 or 1234"),
        ("2026-01-02;a;b;1,234", "'1,234' may be 1.234 or 1234"),
        ("2026-01-02 10:00 CST;a;b;1", "the zone 'CST' is not clear"),
        ("10:00;a;b;1", "should be a time"),
        ("3;a;b;1", "should be a time"),
        ("2026-01-02;a;b;lots", "should be a number"),
        ("2026-01-02;a;b;-1", "should be from 0"),
        ("2026-01-02;a;b;1\n2026-01-02T00:00Z;a;b;2", "trace.csv:3: .* given on line 2"),
        ('2026-01-02;"a;b;1\n2026-01-03;a;b;2', "a quote is not closed"),
        ("", "has no rows"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, rows, cause):
    with pytest.raises(InputError, match=cause):
        read("time;service;access_point;vcpu\n" + rows)


def test_options_settle_what_the_file_does_not(read):
    text = "time;service;access_point;vcpu\n01/02/2026;a;上海;1.234".encode("gbk")
    with pytest.raises(InputError, match="code page that cannot be told"):
        read(text)
    (period,) = read(text, encoding="gbk", decimal=",", day_first=True)
    assert (period.time.month, period.demand) == (2, {("a", "上海"): 1234})


@pytest.mark.parametrize(("name", "page"), [("Łódź", "cp1250"), ("Казань", "cp1251")])
def test_a_guessed_code_page_is_told(read, caplog, name, page):
    (period,) = read(f"time,service,access_point,vcpu\n2026-01-02,a,{name},1".encode(page))
    assert period.demand == {("a", name): 1}
    assert f"read as {page}, which gives {name!r}" in caplog.text
