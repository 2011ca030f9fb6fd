"""The settings of a connection to Kafka, which the daemon and its providers share."""

import ipaddress
import re
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, SecretStr, model_validator

_SERVER = r"\s*([-\w.]+|\[[0-9a-fA-F:]+\])(:\d{1,5})?\s*"


def matching(pattern: str, wanted: str) -> AfterValidator:
    def check(value: str) -> str:
        if not re.fullmatch(pattern, value):
            raise ValueError(f"should be {wanted}")
        return value

    return AfterValidator(check)


def _token_url(value: str) -> str:
    try:
        url = urlsplit(value)
        host, _ = url.hostname or "", url.port
        private = url.scheme == "https" or (
            url.scheme == "http" and (host == "localhost" or ipaddress.ip_address(host).is_loopback)
        )
    except ValueError:
        private = False
    if not (private and host and "@" not in url.netloc and re.fullmatch(r"[!-~]+", value)):
        raise ValueError("should be an https:// address without a login, or http:// on loopback")
    return value


Mechanism = Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM"]
_EXTENSION = r"\s*[A-Za-z]+=[!-+\--~]+\s*"


class KafkaSettings(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    kafka_servers: Annotated[
        str, matching(f"none|{_SERVER}(,{_SERVER})*", "host:port, or several with commas between")
    ] = "localhost:9092"
    """Bootstrap servers, with commas between. A dry run can do with `none`."""
    topic_prefix: Annotated[
        str, matching(r"[-A-Za-z0-9_.]{1,200}", "letters, digits, dots, dashes and underscores")
    ] = "edgefare"
    """Begins the name of each topic and of the transactional id. One for each market."""
    create_topics: bool = True
    """Create the topics that are missing."""
    kafka_timeout_seconds: Annotated[float, Field(ge=1, le=300)] = 10
    """How long to wait for the broker before starting over."""
    kafka_tls: bool = False
    """Connect with TLS."""
    kafka_ca_file: Path | None = None
    """The broker's certificate authority, in PEM; by default the system's."""
    kafka_cert_file: Path | None = None
    """The client's certificate, in PEM, for mutual TLS."""
    kafka_key_file: Path | None = None
    """The key of that certificate."""
    kafka_sasl_mechanism: Mechanism | None = None
    """Log in with SASL."""
    kafka_username: str | None = None
    """The SASL user; with `OAUTHBEARER`, the client id."""
    kafka_password: SecretStr | None = None
    """The SASL password; with `OAUTHBEARER`, the client secret."""
    kafka_password_file: Path | None = None
    """A file that holds the password. It is read at each login, so it may be rotated."""
    kafka_oauth_token_url: Annotated[str, AfterValidator(_token_url)] | None = None
    """The OIDC token endpoint, for `OAUTHBEARER`."""
    kafka_oauth_scope: str | None = None
    """The scope to ask it for."""
    kafka_oauth_audience: str | None = None
    """The audience to ask it for."""
    kafka_oauth_extensions: (
        Annotated[str, matching(f"{_EXTENSION}(,{_EXTENSION})*", "name=value, with commas between")]
        | None
    ) = None
    """SASL extensions for the broker, as `name=value` with commas between."""
    kafka_aws_region: Annotated[str, matching(r"[a-z0-9-]{1,40}", "like eu-west-1")] | None = None
    """The cluster's region, for `AWS_MSK_IAM`."""
    max_provider_events_per_second: Annotated[int, Field(ge=1, le=10**9)] = 2000
    """How fast one provider's own topic is read. What it sends beyond that waits there."""

    @model_validator(mode="after")
    def _credentials_are_whole(self) -> Self:
        password = self.kafka_password or self.kafka_password_file
        iam = self.kafka_sasl_mechanism == "AWS_MSK_IAM"
        if iam and (self.kafka_username or password):
            raise ValueError("AWS_MSK_IAM takes AWS's credentials, and no username or password")
        if iam != bool(self.kafka_aws_region):
            raise ValueError("kafka_sasl_mechanism AWS_MSK_IAM and kafka_aws_region go together")
        if iam and not self.kafka_tls:
            raise ValueError("AWS_MSK_IAM needs kafka_tls")
        if (self.kafka_sasl_mechanism == "OAUTHBEARER") != bool(self.kafka_oauth_token_url):
            raise ValueError(
                "kafka_sasl_mechanism OAUTHBEARER and kafka_oauth_token_url go together"
            )
        asked = self.kafka_oauth_scope or self.kafka_oauth_audience or self.kafka_oauth_extensions
        if asked and not self.kafka_oauth_token_url:
            raise ValueError("the settings kafka_oauth_* need kafka_oauth_token_url")
        if self.kafka_sasl_mechanism and not iam and not (self.kafka_username and password):
            raise ValueError(
                "kafka_sasl_mechanism needs kafka_username, and kafka_password or "
                "kafka_password_file"
            )
        if (self.kafka_username or password) and not self.kafka_sasl_mechanism:
            raise ValueError("kafka_username and kafka_password need kafka_sasl_mechanism")
        if self.kafka_password and self.kafka_password_file:
            raise ValueError("give kafka_password or kafka_password_file, not both")
        if (self.kafka_ca_file or self.kafka_cert_file) and not self.kafka_tls:
            raise ValueError("kafka_ca_file and kafka_cert_file need kafka_tls")
        if bool(self.kafka_cert_file) != bool(self.kafka_key_file):
            raise ValueError("kafka_cert_file and kafka_key_file go together")
        return self

    @property
    def transactional_id(self) -> str:
        return f"{self.topic_prefix}.leader"

    def topic(self, name: str) -> str:
        return f"{self.topic_prefix}.{name}"

    def password(self) -> str | None:
        if self.kafka_password_file:
            return self.kafka_password_file.read_text("utf-8-sig").rstrip("\r\n")
        return self.kafka_password.get_secret_value() if self.kafka_password else None
