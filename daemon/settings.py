"""Every setting. Each is also a variable: `period_seconds` is `EDGEFARE_PERIOD_SECONDS`."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, SecretStr, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

MAX_SECONDS = 366 * 86400

Seconds = Annotated[float, Field(gt=0, le=MAX_SECONDS)]
Share = Annotated[float, Field(ge=0, le=1)]


def _matching(pattern: str, wanted: str) -> AfterValidator:
    def check(value: str) -> str:
        if not re.fullmatch(pattern, value):
            raise ValueError(f"should be {wanted}")
        return value

    return AfterValidator(check)


Label = Annotated[
    str,
    _matching(r"[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?", "at most 63 small letters, digits and dashes"),
]
_SERVER = r"\s*([-\w.]+|\[[0-9a-fA-F:]+\])(:\d{1,5})?\s*"


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="EDGEFARE_",
        env_ignore_empty=True,
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        hide_input_in_errors=True,
    )

    version: Annotated[int, Field(ge=1, le=1)] = 1
    """The version of the settings format."""
    name: Label = "edgefare"
    """Names this market's Lease, marks its Deployments and labels its metrics."""
    market_file: Path | None = None
    """The market. It is read again when it changes. In a settings file, relative to that file."""
    dry_run: bool = False
    """Plan and export metrics, but write nothing to Kafka or the cluster."""

    period_seconds: Seconds = 300
    """Time from one scheduled plan to the next."""
    scheme: Literal["dyn", "flat", "avg"] = "dyn"
    """A price for each node, one for all, or the mean of each node's levels."""
    method: Literal["auto", "kkt", "duality", "single-node"] = "auto"
    """How plans are found."""
    solver: Literal["highs", "gurobi"] = "highs"
    """The MILP solver of the methods `kkt` and `duality`."""
    time_limit_seconds: Seconds = 60
    """The most that one solve may take."""
    failure_time_limit_seconds: Seconds = 10
    """The same, when services are waiting to leave a failed node or pod."""
    solver_grace_seconds: Seconds = 30
    """A solver that is this far past its time limit is killed."""
    max_price_steps: Annotated[int, Field(ge=0, le=1000)] | None = None
    """Levels that a price may move in a period, unless the market's `limits` say."""
    max_moves: Annotated[int, Field(ge=0, le=10**9)] | None = None
    """Placements added plus removed in a period, unless the market's `limits` say."""

    demand_estimate: Literal["last", "mean", "peak"] = "last"
    """Plan for the last value, or for the mean or the peak of the window."""
    demand_window_seconds: Seconds = 900
    """The window of `mean` and `peak`."""
    demand_headroom: Annotated[float, Field(ge=0, le=10)] = 0
    """Added to the estimate: 0.1 plans for 10% more."""
    stale_after_seconds: Seconds = 900
    """Demand that has had no event for this long is stale."""
    max_stale_share: Share = 0.5
    """The plan is held while more than this share of the demanded vCPU is stale."""
    max_clock_skew_seconds: Seconds = 60
    """An event dated further ahead than this is dead-lettered."""
    max_joined_services: Annotated[int, Field(ge=0)] = 100
    """How many services may join by event, beside those of the market file."""

    node_check_seconds: Seconds = 2
    """How often the cluster's nodes and the market file are looked at."""
    node_recovery_seconds: Annotated[float, Field(ge=0, le=86400)] = 60
    """A failed node must stay up this long to be used; doubled by each further failure."""
    max_failed_share: Share = 0.5
    """The plan is held when more than this share of the nodes, and more than one, fail at once."""
    failure_window_seconds: Seconds = 120
    """Failures within this time count as at once."""

    cluster: Literal["kubernetes", "none"] = "kubernetes"
    """With `none`, prices and allocations are published and nothing is placed."""
    kubeconfig: Path | None = None
    """By default the pod's ServiceAccount, or outside a pod the file that kubectl uses."""
    namespace: Label = "default"
    """Holds the templates, the Deployments that are made from them, and the Lease."""
    ready_timeout_seconds: Seconds = 120
    """A pod that is not Ready for this long backs its service off its node."""
    backoff_seconds: Seconds = 600
    """How long the first back-off lasts; each further one lasts twice as long, up to 16 times."""
    reconcile_seconds: Seconds = 15
    """How often drift is looked for between periods."""
    lease_seconds: Annotated[int, Field(ge=2, le=600)] = 12
    """A standby takes over when the Lease has not been renewed for this long."""

    kafka_servers: Annotated[
        str, _matching(f"{_SERVER}(,{_SERVER})*", "host:port, or several with commas between")
    ] = "localhost:9092"
    """Bootstrap servers, with commas between."""
    topic_prefix: Annotated[
        str, _matching(r"[-A-Za-z0-9_.]{1,200}", "letters, digits, dots, dashes and underscores")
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
    kafka_sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] | None = None
    """Log in with SASL."""
    kafka_username: str | None = None
    """The SASL user."""
    kafka_password: SecretStr | None = None
    """The SASL password."""
    kafka_password_file: Path | None = None
    """A file that holds the password. It is read at each new connection, so it may be rotated."""
    checkpoint_seconds: Seconds = 10
    """How often the state is saved between periods, if events have changed it."""

    http_host: str = "127.0.0.1"
    """The address of the live view, the metrics and the probes."""
    http_port: Annotated[int, Field(ge=0, le=65535)] = 9464
    """Their port; 0 takes any that is free."""
    stall_seconds: Seconds = 120
    """`/healthz` fails, and the Lease is let go, when the loop has stood still for this long."""
    log_format: Literal["text", "json"] = "text"
    """For people, or one JSON object a line."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """The least severe message that is logged."""

    @model_validator(mode="after")
    def _credentials_are_whole(self) -> Self:
        password = self.kafka_password or self.kafka_password_file
        if self.kafka_sasl_mechanism and not (self.kafka_username and password):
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
    def places(self) -> bool:
        """Whether the daemon writes to a cluster."""
        return self.cluster != "none" and not self.dry_run

    @property
    def transactional_id(self) -> str:
        return f"{self.topic_prefix}.leader"

    def topic(self, name: str) -> str:
        return f"{self.topic_prefix}.{name}"

    def password(self) -> str | None:
        if self.kafka_password_file:
            return self.kafka_password_file.read_text("utf-8-sig").rstrip("\r\n")
        return self.kafka_password.get_secret_value() if self.kafka_password else None

    @classmethod
    def isolated(cls, **values: Any) -> Self:
        """The defaults and `values`, whatever the variables say."""
        defaults = {name: field.default for name, field in cls.model_fields.items()}
        return cls(**(defaults | values))
