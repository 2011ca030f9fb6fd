"""Sweeps in processes of their own, and the paper's figures from start to end."""

import csv
import signal
import subprocess
import sys
import time

EDGEFARE = [sys.executable, "-m", "edgefare.cli"]


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def test_a_sweep_on_two_processes_resumes_after_ctrl_c(tmp_path):
    command = [*EDGEFARE, "sweep", "--vary", "demand=0.2,0.4,0.6", "--seeds", "30", "--jobs", "2"]
    table = tmp_path / "sweep/results.csv"
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as first:
        while len(rows(table)) < 5:
            assert first.poll() is None
            time.sleep(0.02)
        first.send_signal(signal.SIGINT)
        errors = first.stderr.read()  # ends when the workers, which share it, have gone too
    assert first.returncode == 130 and "resumes" in errors and "Traceback" not in errors
    kept = rows(table)
    subprocess.run(command, cwd=tmp_path, check=True)
    assert len(kept) < len(rows(table)) == 270
    assert all(row in rows(table) for row in kept)  # to the seconds, so none was solved again


def test_one_command_draws_every_figure_and_table(tmp_path):
    command = [*EDGEFARE, "figures", "--seeds", "1", "--time-limit", "1"]
    subprocess.run(command, cwd=tmp_path, check=True)
    folder = tmp_path / "figures"
    pictures = {
        "access-points",
        "capacity",
        "demand",
        "edge-workload",
        "schemes",
        "services",
        "system",
    }
    assert {path.stem for path in folder.glob("*.png")} == pictures
    assert "| NO |" not in (folder / "times.md").read_text()
    assert "| 10, 4, 6 | 2,656 / 48 / 954 |" in (folder / "sizes.md").read_text()
