"""`init`, `validate`, `solve`, `explain`, `diff`, `generate` and `sweep`, as a user meets them."""

import csv
import json
import os
import pty
import re
import signal
import subprocess
import sys
from pathlib import Path

import highspy
import pytest

from tests.optimizer.cases import CASES

EUROPE = Path(__file__).parents[2] / "examples/europe"
TINY = CASES / "tiny/tiny-03.json"


@pytest.fixture
def started(edgefare):
    edgefare("init")
    starter = Path("market.yaml").read_text()
    Path("market.yaml").write_text(re.sub(r"(?m)^(quotas|forecast):.*\n", "", starter))
    return edgefare


def test_the_first_market_is_valid_has_a_plan_and_is_not_overwritten(started):
    assert "Nodes: 3, with 192 vCPU" in started("validate", "market.yaml").out
    text = started("solve", "market.yaml", "--html", "plan.html").out
    assert text.startswith("Profit 2.9912 an hour, proven optimal") and "Off: edge-phoenix" in text
    assert "2.9912" in Path("plan.html").read_text()
    assert "exists already" in started("init", status=2).err
    assert "own files" in started("solve", "market.yaml", "--html", "market.yaml", status=2).err


def test_a_map_and_a_semicolon_table_become_a_report(edgefare):
    Path("demand.csv").write_text("Service;Access point;vCPU\ngames;Paris;20,5\ngames;Rome;9\n")
    network = ("--map", EUROPE / "links.csv", "--positions", EUROPE / "cities.csv")
    edgefare("init", *network, "--demand", "demand.csv")
    share = json.loads(edgefare("solve", "market.yaml", "--json", "--html", "plan.html").out)[
        "services"
    ]["games"]
    assert sum(share["vcpu"].values()) + share["cloud_vcpu"] == pytest.approx(29.5)
    assert "Distances resemble delays" not in Path("plan.html").read_text()


def test_exit_statuses_tell_bad_input_from_an_infeasible_market(edgefare):
    assert "missing.yaml: cannot be read" in edgefare("solve", "missing.yaml", status=2).err
    assert "need --method kkt or duality" in edgefare("solve", TINY, "--big-m", 5, status=2).err
    assert "need --method kkt or duality" in edgefare("solve", TINY, "--warm-start", status=2).err
    assert json.loads(edgefare("solve", TINY, "--strict", "--json", status=3).out)["reason"]


def test_a_warm_start_reaches_the_milp(edgefare, monkeypatch):
    asked = []
    monkeypatch.setattr("edgefare.optimizer.paper.stages.find_start", asked.append)
    edgefare("solve", TINY, "--method", "duality", "--warm-start")
    assert len(asked) == 1


def test_names_cannot_steer_the_terminal(started):
    text = started("solve", "market.yaml", "--set", 'services.ar-maps.name="[red]\\e[2J"').out
    assert "[red]\\x1b[2J" in text and "\x1b" not in text


def test_a_market_is_not_taken_for_a_plan(started):
    assert (
        "market.yaml: is not a plan" in started("diff", "market.yaml", "market.yaml", status=2).err
    )


def test_a_what_if_shows_in_a_diff(started):
    Path("now.json").write_text(started("solve", "market.yaml", "--json").out)
    cheaper = ("--set", "nodes.edge-phoenix.fixed_cost=0")
    Path("then.json").write_text(started("solve", "market.yaml", "--json", *cheaper).out)
    text = started("diff", "now.json", "then.json").out
    assert "Profit 2.9912 -> 3.3342 (+0.3430, +11.5%)" in text
    assert "edge-phoenix is switched on at 0.03" in text
    assert json.loads(started("diff", "now.json", "now.json", "--json").out)["changes"] == []


def test_the_previous_plan_holds_the_next_to_the_limits(started):
    Path("now.json").write_text(started("solve", "market.yaml", "--json").out)
    what_if = ("--set", "nodes.edge-phoenix.fixed_cost=0", "--set", "limits.max_moves=0")
    text = started("solve", "market.yaml", "--previous", "now.json", *what_if).out
    assert text.startswith("Profit 2.9912")


def test_explain_says_that_the_limits_hold_a_better_plan_back(started):
    Path("now.json").write_text(started("solve", "market.yaml", "--json").out)
    what_if = ("--set", "nodes.edge-phoenix.fixed_cost=0", "--set", "limits.max_moves=0")
    question = ("--previous", "now.json", "--node", "edge-phoenix")
    text = started("explain", "market.yaml", *question, *what_if).out
    assert "max_moves allows no further move" in text and "would earn no more" not in text


@pytest.mark.parametrize(
    ("question", "answers"),
    [
        (
            "--node edge-denver",
            [
                "edge-denver at 0.05: earns 0.1542 less",
                "edge-denver would be asked for 118.0 vCPU, and has 96",
                "edge-denver off: earns 1.6912 less, and waives ar-maps",
            ],
        ),
        ("--node edge-phoenix", ["edge-phoenix is off", "edge-phoenix at 0.03: earns 0.5570 less"]),
        ("--service ar-maps --node edge-phoenix", ["lacks the label gpu=true"]),
        ("--service video-index --node edge-denver", ["Nothing would be bought", "at most 0.0215"]),
        (
            "--service ar-maps --set nodes.edge-denver.vcpu=10",
            ["ar-maps is waived", "could not keep its delay limit of 30 ms even if it had every"],
        ),
        (
            "--service game-streams --set nodes.*.vcpu=36"
            " --set services.game-streams.requires.gpu=true",
            ["game-streams not waived: earns", "waives ar-maps (priority 2 in all, against 1)"],
        ),
    ],
)
def test_explain_solves_the_alternative(started, question, answers):
    text = started("explain", "market.yaml", *question.split()).out
    assert [answer for answer in answers if answer not in text] == [], text


def test_explain_refuses_an_unknown_name_and_another_markets_plan(started):
    assert "'edge-denver'?" in started("explain", "market.yaml", "--node", "denver", status=2).err
    Path("other.json").write_text(started("solve", TINY, "--json").out)
    question = ("--node", "edge-denver", "--plan", "other.json")
    assert (
        "not a plan for this market" in started("explain", "market.yaml", *question, status=2).err
    )


@pytest.mark.parametrize(("method", "file"), [("duality", "model.lp"), ("kkt", "model.mps")])
def test_a_written_model_has_the_plans_profit_as_its_optimum(edgefare, method, file):
    market = CASES / "tiny/tiny-01.json"
    edgefare("solve", market, "--method", method, "--write-model", file)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(file)
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(0.7)


def test_a_generated_market_can_be_swept(edgefare):
    Path("market.json").write_text(edgefare("generate", "--nodes", 2, "--demand", 3, 3).out)
    assert "wanting 180 vCPU" in edgefare("validate", "market.json").out
    grid = ("--vary", "cloud-price=1,2", "--vary", "services=2,3")
    written = edgefare("sweep", "market.json", *grid, "--jobs", 1).out.split()
    assert len(Path("sweep/results.csv").read_text().splitlines()) == 1 + 2 * 2 * 3
    assert [Path(file).read_bytes()[1:4] for file in written[1:]] == [b"PNG"] * 3


def test_a_sweep_takes_a_path_and_warns_of_equal_seeds(edgefare):
    more = ("--seeds", 2, "--schemes", "dyn", "--jobs", 1)
    output = edgefare("sweep", TINY, "--vary", "limits.max_moves=null,3", *more)
    assert "warning: all 2 seeds solve the same markets" in output.err
    rows = csv.DictReader(Path("sweep/results.csv").read_text().splitlines())
    assert [row["limits.max_moves"] for row in rows] == ["3", "3", "null", "null"]


def test_one_figure_is_made_alone_with_its_table(edgefare):
    written = edgefare("figures", "--only", "edge-workload", "--seeds", 1, "--jobs", 1).out.split()
    assert written == ["figures/edge-workload.csv", "figures/edge-workload.png"]
    (runs,) = Path("figures/runs").iterdir()
    points, solved = (csv.DictReader(f.read_text().splitlines()) for f in (Path(written[0]), runs))
    assert {(p["scheme"], float(p["x"])): float(p["mean"]) for p in points} == {
        (r["scheme"], float(r["delay_penalty"])): float(r["edge_vcpu"]) for r in solved
    }


def test_a_terminal_sees_progress_and_ctrl_c_prints_the_best_plan(edgefare):
    edgefare("solve", TINY)  # so that the kernels are compiled
    Path("large.json").write_text(edgefare("generate", "--nodes", 30, "--access-points", 60).out)
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "edgefare.cli", "solve", "large.json", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal) as process:
        os.close(terminal)
        shown = b""
        while b"%" not in shown:
            shown += os.read(screen, 200)
        process.send_signal(signal.SIGINT)
        plan = json.load(process.stdout)
    os.close(screen)
    assert b"best" in shown and b"bound" in shown
    assert (process.returncode, plan["status"]) == (0, "feasible")
