"""`--sum` adds up series, however their samples are timed, repeated and written."""

import json
import random
from datetime import UTC, datetime, timedelta

import pytest

from edgefare.adapters.files import load_market
from edgefare.optimizer import InputError
from tests.adapters.files import exports
from tests.adapters.files.conftest import CASES

START = datetime(2026, 6, 1, tzinfo=UTC)


@pytest.fixture
def lone():
    """The service web, at the access point east."""
    return load_market(CASES / "lone-market.yaml")


def stamp(minute):
    return f"{START + timedelta(minutes=minute):%FT%TZ}"


def long(samples, heading="pod"):
    return [["time", heading, "vcpu"], *([stamp(m), pod, x] for m, pod, x in samples)]


def as_rows(samples):
    return [["Series", "Time", "Value"], *([pod, stamp(m), x] for m, pod, x in samples)]


def wide(samples):
    pods, cells = sorted({pod for _, pod, _ in samples}), {(m, pod): x for m, pod, x in samples}
    rows = ([stamp(m), *(cells.get((m, pod), "") for pod in pods)] for m, _, _ in samples)
    return [["Time", *pods], *rows]


def stacked(samples):
    rows = []
    for pod in sorted({pod for _, pod, _ in samples}):
        rows += [["Time", f'{{pod="{pod}"}}'], *([stamp(m), x] for m, p, x in samples if p == pod)]
    return rows


def two_files(samples):
    return long(samples[: len(samples) * 2 // 3]) + long(samples[len(samples) // 3 :])


def prometheus(samples):
    series = {}
    for minute, pod, vcpu in samples:
        series.setdefault(pod, []).append([START.timestamp() + 60 * minute, str(vcpu)])
    return json.dumps([{"metric": {"pod": p}, "values": values} for p, values in series.items()])


@pytest.fixture
def summed(read, lone):
    def totals(rows, **options):
        text = exports.as_csv(rows) if isinstance(rows, list) else rows
        return [period.demand["web", "east"] for period in read(text, lone, sum=True, **options)]

    return totals


@pytest.mark.parametrize("layout", [long, as_rows, wide, stacked, two_files, prometheus])
@pytest.mark.parametrize("seed", range(5))
def test_each_series_holds_for_its_own_step_in_any_format_and_order(summed, layout, seed):
    rng = random.Random(seed)
    samples, expected = [(m, "steady", 1.0) for m in range(60)], [1.0] * 60
    for pod in "abcd":
        step = rng.choice([1, 2, 5])
        minutes = range(rng.choice([0, rng.randrange(5, 20)]), rng.randrange(45, 58), step)
        lost = minutes[rng.randrange(2, len(minutes) - 1)]
        for minute in minutes:
            if minute != lost:
                vcpu = rng.randrange(1, 40) / 4
                samples.append((minute, pod, vcpu))
            for covered in range(minute, min(minute + step, 60)):
                expected[covered] += vcpu
    samples += rng.sample(samples, 10)
    rng.shuffle(samples)
    content = layout(samples)
    if layout is not prometheus:
        content = exports.CONTAINERS[seed % (4 if layout in (stacked, two_files) else 5)](content)
    assert summed(content) == expected


@pytest.mark.parametrize("offset", [0.05, 0.5, 2, 4])
def test_series_with_offsets_give_no_saw_tooth(summed, offset):
    samples = [(m, "a", 1) for m in range(0, 30, 5)]
    samples += [(m + offset, "b", 9) for m in range(0, 30, 5)]
    assert {*summed(long(samples))} == {10}
    assert {*summed(long(samples), period="15m")} == {10}


@pytest.mark.parametrize("layout", [long, wide])
@pytest.mark.parametrize("change", [1, 4, 7])
def test_a_pod_that_replaces_another_is_not_counted_beside_it(summed, layout, change):
    samples = [(m, "old" if m < change else "new", 5) for m in range(8)]
    samples += [(m, "other", 1) for m in range(8)]
    assert summed(layout(samples)) == [6] * 8
    assert summed(layout(samples), period="8m") == [6]


def test_a_replaced_pod_counts_for_its_share_of_a_period_where_series_never_meet(summed):
    samples = [(m, "old" if m < 90 else "new", 6) for m in range(0, 180, 10)]
    samples += [(m, "other", 1) for m in range(5, 180, 10)]
    assert summed(long(samples), period="1h") == pytest.approx([7, 7, 7])


def test_an_empty_cell_at_the_last_time_is_a_late_sample(summed):
    samples = [(m, "a", 1) for m in range(4)] + [(m, "b", 9) for m in range(3)]
    assert summed(wide(samples)) == [10, 10, 10, 10]
    assert summed(long(samples)) == [10, 10, 10, 1]


def test_a_short_gap_is_filled_and_a_long_one_is_not(summed, caplog):
    samples = [(10 * m, "a", 1) for m in range(14)]
    samples += [(10 * m, "b", 9) for m in (0, 1, 2, 4, 5, 12, 13)]
    assert summed(long(samples)) == [10] * 6 + [1] * 6 + [10] * 2
    short, lasting = caplog.messages
    assert "00:20:00" in short and "holds" in short
    assert "00:50:00" in lasting and "counts as 0" in lasting


@pytest.mark.parametrize(
    ("heading", "names"),
    [("vm", "12"), ("Pod Name", "ab"), ("workerId", "12"), ("rack_no", "12"), ("team", "ab")],
)
def test_any_column_may_tell_equal_series_apart(summed, caplog, heading, names):
    assert summed(long([(m, name, 2) for m in (0, 1) for name in names], heading)) == [4, 4]
    assert not caplog.messages


def test_a_state_or_another_measurement_makes_no_series(summed):
    rows = [[stamp(m), "a", 2, "Pending" if m == 2 else "Running", m % 2] for m in range(5)]
    assert summed([["time", "pod", "vcpu", "status", "restarts"], *rows]) == [2] * 5


def test_a_column_of_row_numbers_makes_no_series(summed):
    rows = long([(0, "a", 1), (0, "b", 9), (1, "a", 1), (2, "a", 1), (2, "b", 9), (2, "b", 9)])
    assert summed([[number or "id", *row] for number, row in enumerate(rows)]) == [10] * 3


def test_columns_under_one_heading_are_several_series(summed):
    assert summed([["Time", "web - east", "web - east"], [stamp(0), 2, 2]]) == [4]


def test_rows_without_names_add_up_if_they_differ_as_a_rule(summed, caplog):
    rows = [[stamp(m), x] for m, both in enumerate([(2, 3), (3, 3), (1, 4)]) for x in both]
    assert summed([["time", "vcpu"], *rows]) == [5, 6, 5]
    assert "no column that tells their series apart" in caplog.text


def test_two_values_of_one_series_are_refused(summed):
    samples = [(m, pod, 2) for m in range(3) for pod in "ab"] + [(1, "a", 3)]
    with pytest.raises(InputError, match=r"trace.csv:8: .* on line 4 .* another value"):
        summed(long(samples))


def test_a_sum_does_not_depend_on_the_order_of_its_terms(summed):
    samples = [(0, "a", 0.1), (0, "b", 0.2), (0, "c", 0.3)]
    assert summed(long(samples)) == summed(long(samples[::-1])) == [0.6]


@pytest.mark.parametrize(
    ("text", "vcpu"),
    [
        ("time,CPU used\n{},40", 40),
        ("ds;Auslastung\n{};40,5", 40.5),
        ("time,CPU used (millicores)\n{},400", 0.4),
        ("time,used_millicores\n{},400", 0.4),
        ("time,pod-m\n{},40", 40),
        ("Series,Time,Value\nsum(rate(x[5m])),{},40", 40),
    ],
)
def test_a_lone_series_is_of_the_only_service_and_access_point(read, lone, text, vcpu):
    assert read(text.format(stamp(0)), lone)[0].demand == {("web", "east"): vcpu}


def test_a_lone_series_under_a_strange_name_is_told_of(read, lone, caplog):
    read(f"time,api\n{stamp(0)},40", lone)
    assert "'api': read as demand of the market's only service ('web')" in caplog.text


@pytest.mark.parametrize(
    ("headings", "options", "cause"),
    [
        ("CPU used (%),notes", {}, "--scale"),
        ("CPU used,RAM used", {}, "--value-column"),
        ("web,api", {"sum": True}, "'api'"),
    ],
)
def test_what_may_not_be_the_only_services_vcpu_is_refused(read, lone, headings, options, cause):
    with pytest.raises(InputError, match=cause):
        read(f"time,{headings}\n{stamp(0)},40,50", lone, **options)
