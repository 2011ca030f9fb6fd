import csv
from dataclasses import replace

import pytest
from distributed import LocalCluster

from edgefare.optimizer import InputError
from edgefare.research import experiments, tables
from edgefare.research.study import MEASURES, Study
from edgefare.research.sweep import sweep
from edgefare.research.variation import parse_axes, scaled, subset
from edgefare.research.workers import in_process, workers
from tests.optimizer.cases import answers, case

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
