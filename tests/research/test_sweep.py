import csv
import shutil
from dataclasses import replace
from itertools import product
from pathlib import Path

import pytest
from distributed import LocalCluster
from matplotlib.figure import Figure

from edgefare.optimizer import InputError
from edgefare.research import experiments, plots, run_sweep, tables
from edgefare.research.study import MEASURES, Study
from edgefare.research.sweep import sweep
from edgefare.research.variation import parse_axes, scaled, subset
from edgefare.research.workers import in_process, workers
from tests.optimizer.cases import answers, case, service, town

STUDY = Study(case("tiny-06"), {"demand": (0.5, 1.0)})


def profits(table):
    return {run: measures["profit"] for run, measures in table.items()}


def test_a_sweep_writes_a_row_for_each_run(tmp_path):
    sweep(STUDY, tmp_path / "runs.csv")
    rows = list(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines()))
    assert len(rows) == 6
    for row in rows[3:]:
        known = answers("tiny")["tiny-06"][row["scheme"]]
        assert (row["demand"], float(row["profit"])) == ("1", pytest.approx(known["profit"]))


def test_a_sweep_resumes_after_a_row_that_was_cut_short(tmp_path):
    path, solved = tmp_path / "runs.csv", []

    def counting(study, runs):
        solved.extend(runs)
        return in_process(study, runs)

    whole = sweep(STUDY, path)
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:6])[:-9])
    assert profits(sweep(STUDY, path, counting)) == profits(whole)
    assert solved == [run for run in whole if run in sorted(whole)[4:]]
    assert len(path.read_text().splitlines()) == 7


def test_another_sweeps_table_is_left_alone(tmp_path):
    path = tmp_path / "runs.csv"
    sweep(STUDY, path)
    before = path.read_bytes()
    with pytest.raises(InputError, match="another market"):
        sweep(replace(STUDY, source=case("tiny-07")), path)
    assert path.read_bytes() == before


def test_a_dask_cluster_gives_the_same_table(tmp_path):
    expected = profits(sweep(STUDY, tmp_path / "here.csv"))
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    with (
        LocalCluster(
            n_workers=1, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **local
        ) as cluster,
        workers(scheduler=cluster.scheduler_address) as remote,
    ):
        assert profits(sweep(STUDY, tmp_path / "dask.csv", remote)) == expected


def test_factors_scale_and_counts_take_nested_subsets():
    market = case("m5-m10-n4-k6")
    doubled = scaled(market, {"capacity": 2, "cloud_price": 3})
    assert (doubled.nodes[0].vcpu, doubled.cloud.price) == (2 * market.nodes[0].vcpu, 0.03)
    small, large = (subset(market, {"nodes": n, "access_points": n}, seed=5) for n in (2, 3))
    assert {n.name for n in small.nodes} < {n.name for n in large.nodes}
    assert len(small.services[0].demand) == len(small.access_points[0].delay_ms) == 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("demnd=1", "did you mean 'demand'"),
        ("nodes=1.5", "whole"),
        ("nodes=9", "only 2"),
        ("demand=", "numbers"),
        ("price_levels=[0.02", r"--vary price_levels=\[0.02: is not valid YAML"),
        ("cloud.prise=1,2", "--vary.*did you mean 'price'"),
        ("nodes.nowhere.vcpu=1", "--vary nodes.nowhere.vcpu=1: unknown node"),
        ("limits.max_moves=1,1.5,2", "--vary: limits.max_moves"),
    ],
)
def test_a_wrong_axis_is_refused_before_any_run(text, cause):
    with pytest.raises(InputError, match=cause):
        replace(STUDY, axes=parse_axes([text])).runs()


def test_the_tally_of_claims_counts_pairs_and_leaves_out_waivers():
    studies = experiments.studies(seeds=2)

    def made_up(run):
        rising = run.values[0] + (run.scheme == "dyn")
        return dict.fromkeys(MEASURES, 1.0) | {"profit": rising, "waived": run.seed}

    results = {name: {run: made_up(run) for run in study.runs()} for name, study in studies.items()}
    text = tables.claims_table(studies, results)
    assert "| From `flat` to `dyn` | `profit` | 10 | 0 | 0 | 1.5 | 2.5 |" in text
    assert "| One step up in `capacity` | `profit` | 0 | 10 | 0 | 7 | 7 |" in text


def test_values_are_split_outside_brackets_and_paths_keep_their_hyphens():
    texts = ["price-levels=[0.01,0.02],[0.03]", "nodes.edge-1.vcpu*=2,1", 'a.b="x,y",null,3']
    assert parse_axes(texts) == {
        "price_levels": ("[0.01,0.02]", "[0.03]"),
        "nodes.edge-1.vcpu*": (1, 2),
        "a.b": ('"x,y"', "null", 3),
    }


def test_a_sweep_from_python_varies_any_path_and_resumes(tmp_path):
    vary = {"services.maps.max_delay_ms": [None, 10], "price_levels": [[0.03], [0.05]]}
    rows = run_sweep(town(), vary, schemes=["dyn"], out=tmp_path)
    assert [tuple(row[name] for name in vary) for row in rows] == list(product(*vary.values()))
    assert [row["profit"] for row in rows] == pytest.approx([1.1, 0, 1.1, 1.9])
    assert [row["surplus"] for row in rows] == pytest.approx([0.2, 0, 0.2, -0.6])
    assert (rows[0]["welfare"], rows[1]["mean_price"]) == (pytest.approx(1.3), None)
    assert run_sweep(town(), vary, schemes=["dyn"], out=tmp_path) == rows  # to the seconds


def test_small_numbers_and_units_are_read_as_set_reads_them():
    vary = {"services.*.delay_penalty": [1e-5, 1e-3], "cloud.delay_ms": ["0.06s"]}
    rows = run_sweep(town(), vary, schemes=["dyn"])
    assert [row["profit"] for row in rows] == pytest.approx([0.3, 1.9])


@pytest.mark.parametrize(
    ("vary", "warns"),
    [({"demand": [1]}, True), ({"services": [2]}, True), ({"services": [1]}, False)],
)
def test_seeds_that_all_solve_the_same_market_are_warned_of(monkeypatch, vary, warns):
    said = []
    monkeypatch.setattr("edgefare.research.sweep.log.warning", lambda text, *_: said.append(text))
    run_sweep(town(services=[service("a"), service("b")]), vary, seeds=2, schemes=["dyn"])
    assert ["same markets" in text for text in said] == [True] * warns


def test_a_point_has_a_bar_of_one_standard_error():
    study = Study(town(), {"quotas": ("false", "true")}, seeds=2, schemes=("dyn",))
    table = {run: {"profit": 1.0 + 2 * run.seed, "waived": 0} for run in study.runs()}
    panel = Figure().add_subplot()
    plots.by_scheme(panel, study, table, "profit")
    (bars,) = panel.collections
    assert [bar.tolist() for bar in bars.get_segments()] == [[[0, 1], [0, 3]], [[1, 1], [1, 3]]]
    assert [label.get_text() for label in panel.get_xticklabels()] == ["false", "true"]


@pytest.mark.parametrize("release", ["first-release", "second-release"])
def test_a_table_of_an_earlier_release_is_resumed(tmp_path, release):
    stored = Path(__file__).parents[1] / "formats" / release / "sweep.csv"
    shutil.copy(stored, tmp_path / "results.csv")
    (old,) = csv.DictReader(stored.read_text().splitlines())
    kept, new = run_sweep(case("tiny-06"), {"demand": [1, 2]}, schemes=["dyn"], out=tmp_path)
    assert (kept["seconds"], kept["welfare"]) == (float(old["seconds"]), None)
    assert new["welfare"] == pytest.approx(new["profit"] + new["surplus"])
    shutil.copy(stored, tmp_path / "results.csv")
    market = case("tiny-06").model_copy(update={"quotas": True})
    with pytest.raises(InputError, match="another market"):
        run_sweep(market, {"demand": [1]}, out=tmp_path)
