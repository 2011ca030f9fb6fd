"""Two providers on a broker with an authorizer, and producers that are not ours."""

import json
import os
import subprocess
import time
from contextlib import closing

import pytest
from kafka import errors

from edgefare.client import BusError, Client
from tests.daemon.markets import small_market
from tests.daemon.test_providers import divided_market
from tests.live.keeper import Keeper
from tests.live.servers.broker import install_acl_tool, tool
from tests.live.servers.issuer import Issuer
from tests.live.servers.processes import own_environment, wait_for
from tests.live.test_broker_faults import demand, produce
from tests.live.test_input import games_demand
from tests.live.test_logins import bearer


def test_with_exactly_the_printed_acls_each_provider_has_its_own_service_and_no_more(site):
    site.market_file.write_text(json.dumps(divided_market(site.prefix)))
    users = {name: f"{site.name}-{name}" for name in ("daemon", "acme", "bolt")}
    issuer = Issuer(site.broker.signing_key, dict.fromkeys(users.values(), "secret"), 3600)
    site.resources.callback(issuer.close)
    logins = {n: bearer(site, issuer, u) | {"kafka_password": "secret"} for n, u in users.items()}
    flags = [word for name in ("acme", "bolt") for word in ("--provider", f"{name}={users[name]}")]
    script = site.folder / "acls.sh"
    script.write_text(site.command("acls", *flags, **logins["daemon"]).stdout)
    install_acl_tool(site.folder)
    environment = own_environment(PATH=f"{site.folder}:{os.environ['PATH']}")
    command = ["sh", script, "--bootstrap-server", site.broker.address]
    subprocess.run(command, env=environment, check=True, capture_output=True)

    def client(user, provider):
        file = site.folder / f"{user}.json"
        file.write_text(json.dumps(logins[user], default=str))
        return site.resources.enter_context(
            Client(config=file, topic_prefix=site.name, provider=provider)
        )

    site.lead(**logins["daemon"], cluster="none")
    report = site.command("doctor", **logins["daemon"], cluster="none").stdout
    assert "Faults: 0. Warnings: 0." in report and "DescribeConfigs" not in report
    acme, bolt = client("acme", "acme"), client("bolt", "bolt")
    bolt.publish_demand("games", {"coast": 9})
    acme.publish_terms("video", budget=20)
    acme.publish_demand("games", {"coast": 1})
    acme.leave("games")
    record = site.replan()

    assert (games_demand(record), record["market"]["services"][0]["budget"]) == (9, 20)
    wait_for(lambda: [a.vcpu for a in bolt.allocations("games")] == [{site.west: 9}], "its share")
    assert list(acme.allocations("games")) == list(bolt.dead_letters()) == []
    assert [letter.reason for letter in acme.dead_letters()] == ["forbidden"] * 2
    assert len(list(acme.prices())) == len(acme.catalogue().nodes) == 3
    assert "has no service 'games'" in site.command("dead-letters", **logins["acme"]).stdout
    assert site.command("dead-letters", **logins["bolt"]).stdout == ""
    with pytest.raises(BusError, match="no ACL allows"):
        client("acme", "bolt").publish_demand("games", {"coast": 1})

    # All that the broker lets acme do, asked with none of the product's code.
    with closing(site.broker.admin_with_token(issuer.token_of(users["acme"]))) as admin:
        rights = {t["name"]: set(t["authorized_operations"]) for t in admin.describe_topics()}
        with pytest.raises(errors.TransactionalIdAuthorizationFailedError):
            admin.describe_transactions([f"{site.name}.leader"])
    assert rights == {
        f"{site.name}.provider.acme": {"DESCRIBE", "READ", "WRITE"},
        f"{site.name}.prices": {"DESCRIBE", "READ"},
        f"{site.name}.catalogue": {"DESCRIBE", "READ"},
        f"{site.name}.allocations.acme": {"DESCRIBE", "READ"},
        f"{site.name}.dead-letters.acme": {"DESCRIBE", "READ"},
    }


def test_a_flood_and_a_topic_that_refuses_records_stay_their_providers_trouble(site):
    site.market_file.write_text(json.dumps(divided_market(site.prefix)))
    daemon = site.lead(cluster="none", max_provider_events_per_second=10)
    produce(site, "provider.acme", *[demand(1).replace(b"games", b"video")] * 20_000)
    produce(site, "provider.bolt", demand(9))

    assert games_demand(site.replan()) == 9
    daemon.await_metric("edgefare_provider_throttled", 1, topic="provider.acme")
    daemon.wait_for(lambda: daemon.metric("edgefare_consumer_lag") > 10_000, "its lag")
    assert "provider.acme is past max_provider_events_per_second (10)" in daemon.output()

    Keeper(site).configure("allocations.acme", {"max.message.bytes": "100"})
    assert site.replan()["period"] == 3
    wait_for(lambda: {r["period"] for r in site.records("allocations.bolt")} == {1, 2, 3}, "bolt's")
    assert f"{site.name}.allocations.acme has failed a commit" in daemon.output()


def test_events_from_kafkas_own_console_producer_are_taken(site):
    daemon = site.lead(cluster="none")
    now, games = time.time(), '"service": "games", "accessPoint": "coast"'
    video = '"service": "video", "access_point": "city", "vcpu": "11"'
    lines = [
        f'app:java\t{{"version": 1, "time": {now * 1000:.0f}, {games}, "vcpu": 8, "pod": "a"}}',
        f"ce_specversion:1.0,ce_type:com.example.demand,ce_time:{now:.0f}\t{{{video}}}",
    ]
    command = [*tool("ConsoleProducer"), "--bootstrap-server", site.broker.address]
    command += ["--topic", f"{site.name}.demand", "--compression-codec", "zstd"]
    command += ["--reader-property", "parse.headers=true"]
    subprocess.run(command, input="\n".join(lines), text=True, check=True, capture_output=True)

    record = site.replan()
    assert (games_demand(record), record["market"]["services"][0]["demand"]["city"]) == (8, 11)
    assert daemon.metric("edgefare_events_rejected_total") == 0


def test_dead_letters_are_grouped_and_sent_again_once_their_cause_is_mended(site):
    daemon, market = site.lead(cluster="none"), small_market(site.prefix)
    padded = {"service": "games", "access_point": "pier", "vcpu": 2, "pad": "x" * 5000}
    site.send("demand", **padded)
    headers = [("ce_specversion", b"1.0"), ("ce_time", b"%d" % time.time())]
    produce(
        site, "demand", b'{"service": "video", "accessPoint": "pier", "vcpu": 3}', headers=headers
    )
    site.send("demand", value=b"\0\0\0\0\x07\x02\x0agames")
    site.send("control", kind="drain", node="moon", drained=True)
    wait_for(lambda: len(site.records("dead-letters")) == 4, "the letters")

    lines = site.command("dead-letters").stdout.splitlines()
    assert lines[0].split(None, 1) == ["2", "unknown-name: unknown access point 'pier'"]
    assert "Avro or Protobuf" in site.command("dead-letters", "--reason", "malformed").stdout

    market["access_points"].append({"name": "pier", "delay_ms": {site.west: 2}})
    site.market_file.write_text(json.dumps(market))
    daemon.wait_for(lambda: "the market file has changed" in daemon.output(), "the new file")
    told = site.command("dead-letters", "--resend", "--reason", "unknown-name").stderr
    assert "2 sent again" in told and "1 left, as they are commands" in told
    assert [each["demand"]["pier"] for each in site.replan()["market"]["services"]] == [3, 2]
