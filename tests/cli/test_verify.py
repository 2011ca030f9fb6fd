"""`solve --certificate` and `verify`, with every kind of tampering."""

import copy
import functools
import json
import math
import operator
from pathlib import Path

import pytest

from edgefare.optimizer import Pins, solve
from edgefare.optimizer.certifier.writing import certify
from edgefare.optimizer.request import Request
from tests.optimizer.cases import CASES, case, node, service, town

REFUSED, BAD_INPUT, INFEASIBLE = 1, 2, 3
MARKET = CASES / "tiny" / "tiny-26.json"


@functools.cache
def _genuine(kind):
    market = case("roomy-m2-n4-k6" if kind == "quotas" else "tiny-26")
    market = market.model_copy(update={"quotas": kind == "quotas"})
    scheme = "dyn" if kind == "quotas" else "avg"
    return certify(Request(market, scheme, math.inf), solve(market, scheme)).to_dict()


def genuine(kind="waivers"):
    return copy.deepcopy(_genuine(kind))


def saved(data, name="proof.json"):
    Path(name).write_text(json.dumps(data))
    return name


def steps(data, kind, proof="more_profit"):
    inner = (each for step in data["proofs"][proof] for each in (step, *step.get("branches", ())))
    return [step for step in inner if step["step"] == kind]


def put(*path):
    """An edit that sets the value at a path, which is the last of the arguments."""
    return lambda data: functools.reduce(operator.getitem, path[:-2], data).update([path[-2:]])


def in_step(kind, **changes):
    return lambda data: steps(data, kind)[0].update(changes)


def test_a_certificate_makes_the_round_trip(edgefare):
    written = edgefare("solve", MARKET, "--json", "--scheme", "avg", "--certificate", "proof")
    assert "Wrote proof, which proves the plan optimal" in written.err
    Path("plan.json").write_text(written.out)
    said = edgefare("verify", "proof", "--market", MARKET, "--plan", "plan.json").out
    assert "No plan waives less" in said and "whole proof" in said and "Not covered" not in said
    result = json.loads(edgefare("verify", "proof", "--json").out)
    assert result["holds"] and result["optimal"] and result["gap"] < 1e-6


def test_a_certificate_holds_the_plan_before(edgefare):
    market = town([node(), node("next")], limits={"max_moves": 0}).to_dict()
    before = solve(town([node("next", vcpu=30)]))
    saved(before.to_dict(), "before.json")
    edgefare("solve", saved(market, "m.json"), "--previous", "before.json", "--certificate", "c")
    assert "after an earlier plan" in edgefare("verify", "c", "--previous", "before.json").out
    other = saved(solve(town()).to_dict(), "other.json")
    assert "differs" in edgefare("verify", "c", "--previous", other, status=REFUSED).err


def test_infeasibility_is_proven(edgefare):
    market = saved(town([node(vcpu=5)], [service(max_delay_ms=20)]).to_dict(), "market.json")
    edgefare("solve", market, "--strict", "--certificate", "proof.json", status=INFEASIBLE)
    assert "has no plan" in edgefare("verify", "proof.json", status=INFEASIBLE).out
    data = json.loads(Path("proof.json").read_text())
    data["market"]["nodes"][0]["vcpu"] = 100
    assert "proofs.any_plan" in edgefare("verify", saved(data), status=REFUSED).err


def test_another_market_or_plan_is_named(edgefare):
    data = genuine()
    market, plan = copy.deepcopy(data["market"]), {**data["plan"], "seconds": 9}
    market["nodes"].reverse()
    edgefare("verify", saved(data), "--market", saved(market, "m.json"), "--plan", saved(plan, "p"))
    market["nodes"][0]["vcpu"] += 1
    said = edgefare("verify", "proof.json", "--market", saved(market, "m.json"), status=REFUSED)
    assert "market.nodes.en-2.vcpu: it differs from m.json" in said.err
    other = saved({**plan, "bound": 7}, "p")
    said = edgefare("verify", "proof.json", "--plan", other, "--json", status=REFUSED)
    assert json.loads(said.out)["reason"] == "plan.bound: it differs from p"


def test_what_only_the_plan_claims_is_not_covered(edgefare):
    data = genuine() | {"bound": 9.0, "optimal": False}
    data["proofs"] = {"more_profit": [{"step": "multipliers"}]}
    proven, uncovered = edgefare("verify", saved(data)).out.split("Not covered:")
    assert "earns over 9" in proven and "whole proof" not in proven
    for claim in ("own, lower bound", "waives less", "claim to be optimal"):
        assert claim in uncovered


TAMPERED = {
    "lowered bound": (put("bound", 0.9), "below the plan's own profit"),
    "bound lowered by a hair": (put("bound", 0.976666), "above the bound"),
    "no bound": (put("bound", None), "bound: it is missing"),
    "no proof": (put("proofs", "more_profit", None), "bound: it has no proof"),
    "empty proof": (put("proofs", "more_profit", []), "left open"),
    "dropped box": (lambda data: data["proofs"]["more_profit"].pop(), "left open"),
    "dropped branch": (lambda data: steps(data, "program")[0]["branches"].pop(), "left open"),
    "pruned program": (in_step("program", branches=[{"step": "solve"}]), "above the bound"),
    "extra step": (
        lambda data: data["proofs"]["more_profit"].append({"step": "multipliers"}),
        "has ended",
    ),
    "program too early": (
        put("proofs", "more_profit", [{"step": "program", "branches": []}]),
        "needs single prices",
    ),
    "split of nothing": (in_step("split", price=0.0), "does not part"),
    "unknown node": (in_step("split", node="en-9"), "unknown node 'en-9'"),
    "changed multiplier": (in_step("multipliers", vcpu={"en-1": 1.0}), "above the bound"),
    "huge multiplier": (in_step("multipliers", budget={"svc-2": 1e30}), "above the bound"),
    "market with better plans": (
        lambda data: data["market"]["nodes"][1].update(vcpu=600, variable_cost=0.4),
        "proofs.",
    ),
    "market with other costs": (put("market", "nodes", 0, "fixed_cost", 0), "plan: the profit is"),
    "changed profit": (put("plan", "profit", 1.0), "plan: the profit is"),
    "changed price": (put("plan", "prices", "en-1", 0.03), "plan: "),
    "changed scheme": (put("scheme", "dyn"), "its scheme is avg"),
    "made strict": (put("strict", True), "strict forbids"),
    "called infeasible": (put("plan", "status", "infeasible"), "infeasible needs strict"),
    "optimal without the waivers": (
        put("proofs", "fewer_waivers", None),
        "fewer_waivers is missing",
    ),
    "empty proof of the waivers": (
        put("proofs", "fewer_waivers", [{"step": "multipliers"}]),
        "does not rule out",
    ),
    "proof of something else": (put("proofs", "any_plan", []), "does not belong"),
}


@pytest.mark.parametrize("kind", TAMPERED)
def test_tampering_is_refused(edgefare, kind):
    data, (edit, reason) = genuine(), TAMPERED[kind]
    edit(data)
    said = edgefare("verify", saved(data), status=REFUSED)
    assert "proof.json is refused" in said.err and reason in said.err and not said.out


def test_a_worse_plan_is_not_optimal(edgefare):
    market = town()
    data = certify(Request(market), solve(market)).to_dict()
    worse = solve(market, pins=Pins(prices={"near": 0.02}))
    data["plan"] = worse.to_dict()
    assert worse.status == "optimal"
    assert "the bound is above the profit" in edgefare("verify", saved(data), status=REFUSED).err
    data["bound"] = worse.profit
    assert "above the bound" in edgefare("verify", saved(data), status=REFUSED).err


def reversed_switches(conflict):
    for switch in conflict["switches"]:
        switch["old"], switch["new"] = switch["new"], switch["old"]


def one_way(conflict):
    """Of a switch and its reverse, one buys more from some node."""
    switch = conflict["switches"][0]
    conflict["switches"] = [switch | {"old": switch["new"], "new": switch["old"]}]


FALSE_CONFLICTS = {
    "its switches together": reversed_switches,
    "buy more from a node": one_way,
    "move nothing": lambda conflict: [each.update(vcpu=0) for each in conflict["switches"]],
    "is no corner": lambda conflict: conflict["switches"][0].update(waived=True),
}


@pytest.mark.parametrize("reason", FALSE_CONFLICTS)
def test_a_false_conflict_is_refused(edgefare, reason):
    data = genuine("quotas")
    FALSE_CONFLICTS[reason](steps(data, "conflict")[0])
    assert reason in edgefare("verify", saved(data), status=REFUSED).err


MALFORMED = {
    "version: is 2": put("version", 2),
    "version: is None": lambda data: data.pop("version"),
    "waivers: should be greater than or equal to 0": in_step("multipliers", waivers=-1e-9),
    "vcpu.en-1: should be a finite number": in_step("multipliers", vcpu={"en-1": math.nan}),
    "moves: should be a finite number": in_step("multipliers", moves=math.inf),
    "bound: should be a finite number": put("bound", math.inf),
    "market.nodes[en-1].vcpu: should be greater than 0": put("market", "nodes", 0, "vcpu", 0),
    "plan.prices: is missing": lambda data: data["plan"].pop("prices"),
    "unknown key 'proof'": put("proof", {}),
    "proofs.more_profit[0]": in_step("split", step="trust"),
    "nested deeper than 20": put("plan", "note", json.loads("[" * 30 + "]" * 30)),
}


@pytest.mark.parametrize("fault", MALFORMED)
def test_a_malformed_certificate_is_bad_input(edgefare, fault):
    data = genuine()
    MALFORMED[fault](data)
    said = edgefare("verify", saved(data), status=BAD_INPUT).err
    assert said.startswith("error: proof.json: ") and fault in said


def test_other_files_and_options_are_bad_input(edgefare):
    assert "is not a certificate" in edgefare("verify", MARKET, status=BAD_INPUT).err
    Path("m.yaml").write_text("version: 1")
    assert "is not a certificate" in edgefare("verify", "m.yaml", status=BAD_INPUT).err
    Path("cut").write_text(json.dumps(genuine())[:500])
    assert "cut:1:" in edgefare("verify", "cut", status=BAD_INPUT).err
    assert "needs --certificate" in edgefare("solve", MARKET, "--proof-time", 5, status=2).err
    assert "folder" in edgefare("solve", MARKET, "--certificate", "no/file", status=2).err
