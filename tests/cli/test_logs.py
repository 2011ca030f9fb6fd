import json
import logging

import pytest

from edgefare.cli.logs import start_logging


@pytest.fixture
def log():
    ours = logging.getLogger("edgefare")
    before = ours.handlers, ours.propagate, ours.level
    yield logging.getLogger("edgefare.daemon")
    ours.handlers, ours.propagate = before[:2]
    ours.setLevel(before[2])


def test_a_json_line_carries_its_facts_and_no_secret(log, capsys):
    start_logging("json", "info", ["hunter2"])
    log.info("period %(period)d, hunter2", {"period": 3})
    line = json.loads(capsys.readouterr().err)
    assert (line["message"], line["period"], line["level"]) == ("period 3, ***", 3, "info")


def test_a_name_cannot_forge_a_line_or_steer_the_terminal(log, capsys):
    start_logging("text", "info")
    log.warning("node %s", "a\nerror \x1b[2J")
    assert capsys.readouterr().err.endswith(" warning node a\\nerror \\x1b[2J\n")
