"""`demo`, `replay`, `history` and the start of `run`, as a user meets them."""

import csv
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from edgefare.optimizer import Market, Plan, verify
from tests.daemon.markets import PROFIT, small_market
from tests.daemon.rig import Rig
from tests.live.servers.processes import http_get, own_environment

HEADER = "time,service,access_point,vcpu\n"


@pytest.fixture(autouse=True)
def market_file(tmp_path):
    (tmp_path / "market.json").write_text(json.dumps(small_market()))


def write_trace(*games):
    rows = (f"2026-01-01T00:{5 * n:02}:00Z,games,coast,{vcpu}\n" for n, vcpu in enumerate(games))
    Path("trace.csv").write_text(HEADER + "".join(rows))


def lines(output):
    return [json.loads(line) for line in output.out.splitlines()]


def test_the_demo_shows_a_failure_serves_its_pages_and_stops_on_ctrl_c():
    command = [
        sys.executable,
        "-m",
        "edgefare.cli",
        "demo",
        "--periods=0",
        "--port=0",
        "--pace=.05",
    ]
    with subprocess.Popen(
        command,
        env=own_environment(EDGEFARE_DRY_RUN="nonsense"),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell that runs the tests in the background would have it ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as demo:
        try:
            url = re.search(r"http://127.0.0.1:\d+", demo.stderr.readline())[0]
            rows = [demo.stdout.readline() for _ in range(11)]
            pages = {path: http_get(url + path) for path in ("/", "/metrics", "/readyz", "/x")}
        finally:
            demo.send_signal(signal.SIGINT)
        rest, errors = demo.communicate(timeout=60)
    assert "node-lost" in rows[10] and " down " in rows[10]
    assert [status for status, _ in pages.values()] == [200, 200, 200, 404]
    assert 'edgefare_profit{market="demo"}' in pages["/metrics"][1]
    assert "<svg" in pages["/"][1] and "harbour" in pages["/"][1]
    assert (demo.returncode, "Traceback" in errors, "Profit" in rest) == (0, False, True)


def test_replay_prints_a_plan_for_each_time(edgefare):
    write_trace(6, 8, 0)
    plans = lines(edgefare("replay", "market.json", "trace.csv", "--json"))
    assert [plan["time"][11:] for plan in plans] == ["00:00:00Z", "00:05:00Z", "00:10:00Z"]
    assert [plan["profit"] for plan in plans] == pytest.approx([PROFIT, 1.0, 0.68])
    assert "over 3 periods: 0.8667" in edgefare("replay", "market.json", "trace.csv").out


def test_replay_uses_the_method_asked_for(edgefare):
    write_trace(6)
    [plan] = lines(edgefare("replay", "market.json", "trace.csv", "--json", "--method=duality"))
    assert (plan["method"], plan["profit"]) == ("duality", pytest.approx(PROFIT))


def test_a_lagged_plan_earns_only_what_its_node_can_hold(edgefare):
    write_trace(6, 8, 30)
    rows = lines(edgefare("replay", "market.json", "trace.csv", "--lag=1", "--json"))
    # West is asked for 10 + 30 vCPU and has 32; east sells 12.
    assert [row["outcome"]["earned"] for row in rows] == pytest.approx([1.0, 44 * 0.04 - 0.2])
    assert [row["outcome"]["overload_vcpu"] for row in rows] == [{}, {"west": pytest.approx(8)}]
    assert [row["profit"] for row in rows] == pytest.approx([PROFIT, 1.0])


def test_a_limit_is_missed_where_demand_appears_away_from_the_placement(edgefare):
    market = small_market()
    market["services"][1]["max_delay_ms"] = 20
    Path("market.json").write_text(json.dumps(market))
    write_trace(0, 6, 6)
    rows = lines(edgefare("replay", "market.json", "trace.csv", "--lag=1", "--json"))
    assert [row["outcome"]["missed"] for row in rows] == [["games"], []]


def test_schemes_and_headrooms_are_compared_and_drawn(edgefare):
    write_trace(6, 6)
    options = ["--compare", "--headroom=0", "--headroom=0.1", "--plot=out.svg"]
    table = edgefare("replay", "market.json", "trace.csv", *options).out
    rows = [row.split()[:4] for row in table.splitlines()[2:]]
    assert rows[:2] == [["dyn", "0%", "0.9200", "0.9200"], ["dyn", "10%", "1.0320", "0.9200"]]
    assert rows[4] == ["avg", "0%", "0.6400", "0.6400"]
    assert "flat +10%" in Path("out.svg").read_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--lag=2"], "needs at least 3"),
        (["--plot=a.gif"], ".png"),
        (["--headroom=nan"], "headroom"),
    ],
)
def test_replay_refuses_bad_options_before_it_starts(edgefare, options, cause):
    write_trace(6, 6)
    assert cause in edgefare("replay", "market.json", "trace.csv", *options, status=2).err


def test_a_saved_period_is_solved_again_with_its_pins(edgefare):
    rig = Rig()
    rig.step()
    rig.send("control", kind="pin-price", node="east", price=0.02)
    profit = rig.step().plan.profit
    Path("saved").write_text("".join(json.dumps(record) + "\n" for record in rig.records("plans")))
    assert len(edgefare("history", "--file=saved").out.splitlines()) == 3
    again = edgefare("history", 2, "--file=saved", "--solve", "--json")
    assert lines(again)[0]["profit"] == pytest.approx(profit) != PROFIT
    assert len(lines(edgefare("history", 2, "--file=saved", "--market"))[0]["nodes"]) == 3
    assert "cannot be read" in edgefare("history", "--file=market.json", status=2).err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "market_file: is missing"),
        (["market.json"], "--market FILE"),
        (["--market=absent.yaml"], "absent.yaml"),
        (["--period-second", "5"], "did you mean 'period_seconds'"),
        (["--period-seconds=soon"], "--period-seconds: should be a valid number"),
        (["--kafka-password", "hunter2"], "--kafka-password-file"),
        (["--market=market.json", "--kubeconfig=absent"], "kubeconfig: absent"),
        (["--market=market.json", "--kubeconfig=trace.csv"], "kubeconfig: trace.csv"),
        (["--market=market.json", "--kafka-tls", "--kafka-ca-file=trace.csv"], "not usable PEM"),
    ],
)
def test_run_refuses_a_bad_start_by_name(edgefare, words, cause):
    write_trace(1)
    errors = edgefare("run", "--kafka-servers=127.0.0.1:1", *words, status=2).err
    assert cause in errors and "hunter2" not in errors


@pytest.mark.skipif("EDGEFARE_CASES" not in os.environ, reason="needs the outside cases")
def test_replay_matches_the_known_profits_of_abilene(request):
    folder = Path(os.environ["EDGEFARE_CASES"], "abilene")
    with (folder / "profits.csv").open() as file:
        known = {row["time"]: float(row["profit"]) for row in csv.DictReader(file)}
    edgefare = request.getfixturevalue("edgefare")
    plans = lines(edgefare("replay", folder / "market.json", folder / "demand.csv", "--json"))
    assert {plan["time"]: plan["profit"] for plan in plans} == pytest.approx(known, rel=1e-6)


def test_means_are_weighted_by_time(edgefare):
    folder = Path(__file__).parents[1] / "cases/files"
    means = [
        edgefare("replay", folder / "market.yaml", folder / name).out.split()[-3]
        for name in ("trace-gap.csv", "trace-gap.clean.csv")
    ]
    assert means[0] == means[1] and float(means[0]) == pytest.approx((2 * 3.098 + 24 * 0.29) / 26)


def test_policies_are_compared_side_by_side(edgefare):
    write_trace(6, 8, 30, 8)
    table = edgefare("replay", "market.json", "trace.csv", "--policies", "--plot=out.svg").out
    rows = {row.split()[0]: row.split() for row in table.splitlines()[2:]}
    assert list(rows) == ["plain", "quotas", "forecast", "hindsight"]
    assert [row[5] for row in rows.values()] == ["1", "0", "0", "0"]
    assert max(rows.values(), key=lambda row: float(row[4]))[0] == "hindsight"
    assert "forecast, dyn" in Path("out.svg").read_text()


def test_a_plan_for_a_forecast_rests_on_no_later_row_and_repeats(edgefare):
    market = small_market() | {"quotas": True, "forecast": {"risk": 0.01}}
    Path("market.json").write_text(json.dumps(market))

    def plans(*games):
        write_trace(*games)
        return [
            line | {"seconds": 0}
            for line in lines(edgefare("replay", "market.json", "trace.csv", "--json"))
        ]

    first, other = plans(6, 9, 7, 12, 30), plans(6, 9, 7, 12, 1, 2)
    assert first[:4] == other[:4] and first[4] != other[4]
    for line in first:
        planned = Market.from_dict(market).with_demand(line["demand"])
        assert verify(planned, Plan.from_dict(line)) == []
