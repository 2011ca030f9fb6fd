import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from edgefare.adapters.files import TracePeriod
from edgefare.optimizer import InputError

START = datetime(2026, 6, 1, tzinfo=UTC)
HEADER = "time,service,access_point,vcpu\n"


def at(*samples):
    """Of (seconds after the start, access point, vCPU)."""
    rows = (f"{START + timedelta(seconds=s)},web,{point},{x}\n" for s, point, x in samples)
    return HEADER + "".join(rows)


def times(*cells):
    return HEADER + "".join(f"{cell},web,east,{n}\n" for n, cell in enumerate(cells))


def outline(trace):
    return [((p.time - START).total_seconds(), *p.demand.values()) for p in trace]


@pytest.mark.parametrize("seed", range(60))
def test_scrapes_of_one_round_are_one_period(read, seed):
    rng = random.Random(seed)
    step, points = rng.choice([15, 30, 60, 300, 3600]), "abcdefgh"[: rng.randint(2, 8)]
    reach = min(step / 10, 20)
    offsets = {point: rng.uniform(-reach, reach) / 2 for point in points}
    numbers = [n for n in range(rng.randint(2, 30)) if n < 2 or rng.random() < 0.8]
    kept = [(n, p) for n in numbers for p in points if n < 2 or p == "a" or rng.random() < 0.9]
    samples = [(n * step + offsets[p] + rng.uniform(-reach, reach) / 4, p, n) for n, p in kept]
    rng.shuffle(samples)
    assert read(at(*samples)) == [
        TracePeriod(START + timedelta(seconds=n * step), {("web", p): n for m, p in kept if m == n})
        for n in numbers
    ]


@pytest.mark.parametrize("step", [15, 60, 300])
def test_scrapes_spread_over_the_whole_step_are_one_period(read, step):
    samples = [((n + k / 7) * step + 0.3, f"p{k}", n) for n in range(5) for k in range(7)]
    assert outline(read(at(*samples))) == [(n * step, *[n] * 7) for n in range(5)]


def test_a_series_that_comes_minutes_late_is_of_the_same_hour(read, caplog):
    offsets = {"a": -1, "b": 2, "c": 150}
    samples = [(n * 3600 + late, point, n) for n in range(4) for point, late in offsets.items()]
    assert outline(read(at(*samples))) == [(n * 3600, n, n, n) for n in range(4)]
    assert "up to 2m31s apart are one period" in caplog.text


@pytest.mark.parametrize("seed", range(10))
def test_a_log_of_changes_at_random_times_is_not_grouped(read, caplog, seed):
    rng = random.Random(seed)
    samples = [(second, rng.choice("abcdef"), 1) for second in rng.sample(range(9000), 80)]
    assert len(read(at(*samples))) == 80 and "--period" in caplog.text


def test_a_collector_that_drifts_keeps_its_rounds(read):
    samples = [(n * 307 + k, point, n) for n in range(90) for k, point in enumerate("ab")]
    assert outline(read(at(*samples))) == [(n * 307, n, n) for n in range(90)]


@pytest.mark.parametrize(
    "samples",
    [
        [(0, "a", 1), (300, "b", 2), (600, "a", 3)],
        [(0, "a", 1), (0, "b", 2), (3600, "a", 3), (3900, "b", 4), (10800, "a", 5)],
        [(0, "a", 1), (2, "a", 2), (300, "a", 3), (600, "a", 4)],
        [(0, "a", 1), (0, "b", 1), (1, "a", 2), (2, "b", 2), (3, "a", 3)],
    ],
)
def test_times_that_were_chosen_stay_apart(read, samples):
    assert [row[0] for row in outline(read(at(*samples)))] == sorted({s for s, *_ in samples})


def test_series_that_never_meet_are_told_of(read, caplog):
    text = at((0, "a", 1), (1800, "b", 2), (3600, "a", 3), (5400, "b", 4))
    assert len(read(text)) == 4 and "state --period" in caplog.text
    assert outline(read(text, period="1h")) == [(0, 1, 2), (3600, 3, 4)]


def test_a_period_takes_means_also_across_the_turn_of_a_minute(read):
    text = at(*((n * 300 + late, p, n) for n in range(6) for late, p in ((-2, "a"), (1, "b"))))
    assert outline(read(text, period="15m")) == [(0, 1, 1), (900, 4, 4)]
    assert len(read(text, period=0)) == 12


def test_days_begin_at_the_zones_midnight(read):
    text = times("2026-06-01 00:00", "2026-06-01 23:00", "2026-06-02 00:00")
    assert outline(read(text, period="1d", timezone="+02:00")) == [(-7200, 0.5), (79200, 2)]


def test_the_step_is_not_lengthened_by_a_gap(read, caplog):
    assert read(at((0, "a", 1), (300, "a", 1), (7500, "a", 1))).step_seconds == 300
    assert "the longest of 2h after 2026-06-01T00:05" in caplog.text


@pytest.mark.parametrize(
    ("cells", "step"),
    [
        (("26-06-01 00:00", "26-06-02 00:00"), 86400),
        (("26/06/01", "26/06/02"), 86400),
        (("26/6/1", "26/6/2"), 86400),
        (("26-Jun-01", "26-Jun-02"), 86400),
        (("01-Jun-26", "02-Jun-26"), 86400),
        (("1.780272e+09", "1.7802756e+09"), 3600),
        (("01.06.26", "02.06.26"), 86400),
        (("06/01/26", "06/14/26"), 13 * 86400),
        (("2026060100", "2026060101"), 3600),
        (("2026053124", "2026060101"), 3600),
        (("202606010000", "202606010005"), 300),
        (("20260601", "20260602"), 86400),
        (("46174", "46174.25"), 21600),
        (("2026-06-01 00:00:00 +0000 UTC", "2026-06-01 03:00:00.5 +0300 +03"), 0.5),
    ],
)
def test_a_column_of_times_settles_its_own_form(read, cells, step):
    assert outline(read(times(*cells))) == [(0, 0), (step, 1)]


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (("0", "300"), {"start": "2026-06-01"}),
        (("36000", "36300"), {"start": "2026-05-31T14:00Z"}),
        (("10000101", "10000401"), {"start": str(START - timedelta(seconds=10000101))}),
        (("0:00", "0:05"), {"start": "2026-06-01"}),
        (("2606010000", "2606010005"), {"time_format": "%y%m%d%H%M"}),
        (("260601000000", "260601000500"), {"time_format": "%y%m%d%H%M%S"}),
        (("01/06/26 00:00", "01/06/26 00:05"), {"day_first": True}),
        (("2026-06-01 08:00 CST", "2026-06-01 08:05 CST"), {"timezone": "Asia/Shanghai"}),
    ],
)
def test_times_that_could_be_other_dates_need_an_option(read, cells, options):
    with pytest.raises(InputError, match=r"^trace.csv:2: time: .*(--|such as)"):
        read(times(*cells))
    assert outline(read(times(*cells), **options)) == [(0, 0), (300, 1)]


def test_unix_times_that_are_all_dates_too_are_told_of(read, caplog):
    read(times("1806010000", "1806010100"))
    assert "--time-format '%y%m%d%H%M'" in caplog.text


def test_a_lone_date_with_two_readings_is_told_of(read, caplog):
    assert read(times("14/03/26"))[0].time.year == 2026
    assert "read as 2026-03-14, and may be 2014-03-26" in caplog.text


@pytest.mark.parametrize("order", ["by time", "by series", "newest first", "by the clock"])
@pytest.mark.parametrize("minutes", [5, 60])
@pytest.mark.parametrize(
    ("zone", "night"), [("Europe/Berlin", (10, 24, 22)), ("America/New_York", (11, 1, 3))]
)
def test_the_hour_that_comes_twice(read, order, minutes, zone, night):
    start = datetime(2026, *night, tzinfo=UTC)
    trace = [
        TracePeriod(start + timedelta(minutes=m), {("web", "a"): m, ("web", "b"): m + 1})
        for m in range(0, 360, minutes)
    ]
    rows = [
        (f"{period.time.astimezone(ZoneInfo(zone)):%F %T}", *pair, str(vcpu))
        for period in trace
        for pair, vcpu in period.demand.items()
    ]
    keys = {"by series": lambda row: row[2], "by the clock": lambda row: row[0]}
    rows = sorted(rows, key=keys[order]) if order in keys else rows[:: -1 if "new" in order else 1]
    text = HEADER + "\n".join(map(",".join, rows))
    with pytest.raises(InputError, match=r"clock change.*--timezone"):
        read(text)
    assert read(text, timezone=zone) == trace


def test_a_repeated_hour_is_seen_though_no_time_repeats(read):
    clocks = ("01:30:01", "02:00:01", "02:30:01", "02:00:03", "02:30:03", "03:00:03")
    text = times(*(f"2026-10-25 {clock}" for clock in clocks))
    with pytest.raises(InputError, match=r"trace.csv:5: .*clock change"):
        read(text)
    assert [row[1] for row in outline(read(text, timezone="Europe/Berlin"))] == [*range(6)]


def test_the_hour_that_spring_skips(read, caplog):
    text = times(*(f"2026-03-29 0{hour}:00" for hour in (0, 1, 3, 4)))
    read(text)
    assert "an hour is missing" in caplog.text
    assert [p.time.hour for p in read(text, timezone="Europe/Berlin")] == [23, 0, 1, 2]
    with pytest.raises(InputError, match="does not exist in Europe/London"):
        read(text, timezone="Europe/London")


def test_a_bad_option_is_named_by_its_flag(read):
    with pytest.raises(InputError) as error:
        read(times("2026-06-01"), timezone="Berlin", period="5x")
    assert str(error.value).splitlines() == [
        "--timezone: unknown time zone 'Berlin'; did you mean 'Europe/Berlin'?",
        "--period: should be a number, or have a unit as in 90s, 5m or 1h30m",
    ]
