"""Getting tokens, and the settings of a login. No broker is asked."""

import base64
import os
import sys
from contextlib import closing
from urllib.parse import parse_qs, urlsplit

import pytest

from edgefare.adapters.kafka import LoginRefused, tokens
from edgefare.adapters.kafka.credentials import Credentials
from edgefare.adapters.settings_file import load_settings
from edgefare.daemon.settings import Settings
from edgefare.daemon.wire.bus import BusError
from edgefare.optimizer import InputError
from tests.live.servers.issuer import Issuer, SigningKey

OAUTH = {
    "kafka_sasl_mechanism": "OAUTHBEARER",
    "kafka_username": "app",
    "kafka_password": "hunter2",
}
IAM = {"kafka_sasl_mechanism": "AWS_MSK_IAM", "kafka_tls": True, "kafka_aws_region": "eu-west-1"}


@pytest.fixture
def issuer(tmp_path):
    with closing(Issuer(SigningKey(tmp_path / "keys"), {"app": "hunter2"}, 100)) as started:
        yield started


def source(issuer):
    return Credentials(Settings.isolated(**OAUTH, kafka_oauth_token_url=issuer.url)).tokens


def test_a_token_is_renewed_half_way_and_kept_while_the_endpoint_fails(issuer, monkeypatch):
    class Time:
        now = 0

        def monotonic(self):
            return self.now

    monkeypatch.setattr(tokens, "time", time := Time())
    ours, got = source(issuer), []
    for time.now in (0, 49, 51):
        got.append(ours.token())
    assert got == [issuer.issued[0], issuer.issued[0], issuer.issued[1]]
    issuer.canned, time.now = (503, {}, {}), 140
    assert ours.token() == issuer.issued[1]
    time.now = 152
    with pytest.raises(BusError, match="HTTP 503"):
        ours.token()


@pytest.mark.parametrize(
    ("answer", "kind"),
    [
        ((302, {"Location": "/elsewhere"}, {}), BusError),
        ((200, {}, ["hunter2"]), BusError),
        ((200, {}, {"access_token": "a\x01hunter2"}), BusError),
        ((400, {}, {"error": "hunter2"}), LoginRefused),
    ],
)
def test_a_bad_answer_is_named_and_neither_followed_nor_repeated(issuer, answer, kind):
    issuer.canned = answer
    with pytest.raises(kind, match=f"HTTP {answer[0]}") as raised:
        source(issuer).token()
    assert "hunter2" not in str(raised.value) and len(issuer.forms) == 1


def test_aws_signs_a_token_for_the_region(monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, os.devnull)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    credentials = Credentials(Settings.isolated(**IAM))
    with pytest.raises(BusError, match="no usable AWS credentials"):
        credentials.tokens.token()

    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "MADEUP")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up-secret")
    token = credentials.tokens.token()
    query = parse_qs(urlsplit(base64.urlsafe_b64decode(token + "==").decode()).query)
    assert query["Action"] == ["kafka-cluster:Connect"]
    assert query["X-Amz-Credential"][0].endswith("/eu-west-1/kafka-cluster/aws4_request")
    assert credentials.options["sasl_mechanism"] == "OAUTHBEARER" and token in credentials.secrets


def test_msk_without_its_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer", None)
    with pytest.raises(InputError, match=r"edgefare\[msk\]"):
        Credentials(Settings.isolated(**IAM))


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (OAUTH, "kafka_oauth_token_url go together"),
        (OAUTH | {"kafka_oauth_token_url": "http://idp.invalid/token"}, "https://"),
        (OAUTH | {"kafka_oauth_token_url": "https://app:hunter2@idp.invalid"}, "without a login"),
        ({"kafka_oauth_scope": "a"}, "need kafka_oauth_token_url"),
        (IAM | {"kafka_tls": False}, "needs kafka_tls"),
        (IAM | {"kafka_aws_region": None}, "kafka_aws_region go together"),
    ],
)
def test_half_a_login_is_refused(flags, said):
    with pytest.raises(InputError, match=said) as raised:
        load_settings(flags=flags)
    assert "hunter2" not in str(raised.value)
