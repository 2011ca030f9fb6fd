import json
import shlex

import pytest

from tests.daemon.test_providers import divided_market


@pytest.fixture
def market(tmp_path):
    file = tmp_path / "divided.json"
    file.write_text(json.dumps(divided_market()))
    return f"--market={file}"


def test_no_provider_gets_a_right_to_what_shows_another(edgefare, market):
    acls = map(json.loads, edgefare("acls", market, "--json", "--operator=ops").out.splitlines())
    assert {(a["operation"], a["name"]) for a in acls if a["principal"] == "User:acme"} == {
        ("Write", "edgefare.provider.acme"),
        ("Read", "edgefare.provider.acme"),
        ("Read", "edgefare.allocations.acme"),
        ("Read", "edgefare.dead-letters.acme"),
        ("Read", "edgefare.prices"),
        ("Read", "edgefare.catalogue"),
    }


def test_a_users_name_stays_one_word(edgefare, market):
    script = edgefare("acls", market, "--provider", "acme=CN=a b,O=$(x)'", "--create-topics=no").out
    assert "User:CN=a b,O=$(x)'" in shlex.split(script, comments=True) and "Create" not in script


@pytest.mark.parametrize(
    ("flag", "said"),
    [
        ("--provider=acme=bolt", "would share User:bolt"),
        ("--daemon=acme", "would share User:acme"),
        ("--provider=acme=*", "would share User:*"),
        ("--provider=acne=a", "did you mean 'acme'"),
    ],
)
def test_users_that_would_not_keep_providers_apart_are_refused(edgefare, market, flag, said):
    assert said in edgefare("acls", market, flag, status=2).err
