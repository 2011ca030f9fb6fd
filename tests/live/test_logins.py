"""Tokens that expire, and passwords and certificates that are rotated, on the real broker."""

import logging
import shutil
import time
from contextlib import closing

import pytest
from kafka.admin import ACLOperation, ResourceType, ScramMechanism, UserScramCredentialUpsertion

from edgefare.adapters.kafka import KafkaBus
from edgefare.daemon.settings import Settings
from edgefare.daemon.wire.bus import BusError
from edgefare.daemon.wire.topics import Topic
from tests.adapters.contracts import values, write
from tests.live.servers.issuer import Issuer
from tests.live.servers.processes import self_signed, wait_for
from tests.live.test_security import allow, login

SECRET, NEXT_SECRET = "s3cret +/:%&1", "next-secret-5521"


def bearer(site, issuer, client):
    return {
        "kafka_servers": site.broker.oauth_address,
        "kafka_tls": True,
        "kafka_ca_file": site.broker.certificate,
        "kafka_sasl_mechanism": "OAUTHBEARER",
        "kafka_oauth_token_url": issuer.url,
        "kafka_username": client,
    }


def set_password(site, password):
    with closing(site.broker.admin()) as admin:
        change = UserScramCredentialUpsertion(site.name, ScramMechanism.SCRAM_SHA_512, password)
        admin.alter_user_scram_credentials([change])


@pytest.fixture
def issuer(broker):
    with closing(Issuer(broker.signing_key, {"trusted": SECRET}, seconds=12)) as started:
        yield started


def test_the_daemon_outlives_its_tokens_and_its_client_secret(site, issuer):
    file = site.folder / "secret"
    file.write_text(SECRET)
    settings = bearer(site, issuer, "trusted") | {"kafka_password_file": file, "cluster": "none"}
    extras = {"kafka_oauth_scope": "a b", "kafka_oauth_extensions": "logicalCluster=lkc-1"}
    daemon = site.lead(**settings, **extras, log_level="debug")
    file.write_text(NEXT_SECRET)
    issuer.secrets["trusted"] = NEXT_SECRET
    last_expiry = issuer.expiries[-1]

    wait_for(lambda: time.time() > last_expiry + 3, "the tokens of the first secret to expire")

    site.demand("games", "coast", 8)
    assert site.replan()["market"]["services"][1]["demand"]["coast"] == 8
    assert len(issuer.issued) > 1 and issuer.forms[0]["scope"] == "a b"
    shown = daemon.output() + daemon.get("/metrics")[1] + daemon.get("/")[1]
    shown += str(site.records("state") + site.records("plans"))
    assert not [secret for secret in (SECRET, NEXT_SECRET, *issuer.issued) if secret in shown]


def test_a_refused_client_or_token_ends_the_start_and_is_named(site, issuer):
    settings = bearer(site, issuer, "trusted") | {"http_port": 0, "cluster": "none"}
    errors = site.command("run", status=2, **settings, kafka_password="wrong-1188").stderr
    assert "refused the client 'trusted' (HTTP 401, invalid_client)" in errors
    assert "wrong-1188" not in errors
    other = {"kafka_password": SECRET, "kafka_oauth_audience": "another-service"}
    errors = site.command("run", status=2, **settings, **other).stderr
    assert "refused the login of 'trusted' with OAUTHBEARER" in errors


def test_open_connections_log_in_with_a_rotated_password_and_the_library_logs_none(
    bare_site, caplog
):
    site, file = bare_site, bare_site.folder / "password"
    KafkaBus(Settings.isolated(**site.settings), [Topic.DEMAND], create=True).connect()
    for operation in (ACLOperation.READ, ACLOperation.WRITE):
        allow(site, operation, ResourceType.TOPIC, ["demand"], user=site.name)
    set_password(site, SECRET)
    file.write_text(SECRET)
    settings = site.settings | login(site, "limited")
    settings |= {"kafka_username": site.name, "kafka_password": None, "kafka_password_file": file}
    bus = KafkaBus(Settings.isolated(**settings), [Topic.DEMAND], create=False)
    wait_for(lambda: bus.connect() or True, "the broker to know the user")
    caplog.set_level(logging.DEBUG, "kafka")

    with closing(bus.writer()) as writer, closing(bus.reader([Topic.DEMAND])) as reader:
        write(writer, Topic.DEMAND, b"1")
        set_password(site, NEXT_SECRET)
        file.write_text(NEXT_SECRET)
        time.sleep(12)  # The broker's sessions last 10 s.
        write(writer, Topic.DEMAND, b"2")
        assert values(reader) == [b"1", b"2"]
    assert "Sending request" in caplog.text
    assert "c=biws" not in caplog.text and NEXT_SECRET not in caplog.text


def test_a_rotated_certificate_is_used_by_a_client_that_is_already_open(bare_site):
    site, broker = bare_site, bare_site.broker
    files = [site.folder / name for name in ("ca.crt", "user.crt", "user.key")]
    right = broker.certificate, broker.client_certificate, broker.client_key
    wrong = self_signed(site.folder, "stranger")

    def install(*sources):
        for source, file in zip(sources, files, strict=True):
            shutil.copy(source, file)

    install(wrong[0], *right[1:])
    names = dict(zip(("kafka_ca_file", "kafka_cert_file", "kafka_key_file"), files, strict=True))
    settings = site.settings | names | {"kafka_servers": broker.mutual_address, "kafka_tls": True}
    bus = KafkaBus(Settings.isolated(**settings), [Topic.DEMAND], create=True)
    with closing(bus.connection()) as connection:
        with pytest.raises(BusError, match="check kafka_ca_file"):
            connection.metadata([])
        install(right[0], *wrong)
        with pytest.raises(BusError):
            connection.metadata([])
        install(*right)
        assert connection.metadata([]).brokers

    install(right[0], wrong[0], right[2])  # Half way through the next rotation.
    with closing(bus.writer()) as writer, closing(bus.reader([Topic.DEMAND])) as reader:
        write(writer, Topic.DEMAND, b"1")
        assert values(reader) == [b"1"]
