"""Opens kafka-python's clients, gives their calls a deadline, and says why they fail."""

import logging
import ssl
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from kafka import errors
from kafka.net.compat import KafkaNetClient

from edgefare.daemon.settings import Settings
from edgefare.daemon.wire.bus import BusError
from edgefare.optimizer import InputError

Result = TypeVar("Result")


class LoginRefused(BusError):
    """The broker is there, and the credentials or certificates are wrong."""


def open_client(kind: Any, settings: Settings, **options: Any) -> Any:
    """A connected producer, consumer or admin client."""
    networks = []

    def network(**config: Any) -> Any:
        networks.append(KafkaNetClient(**config))
        return networks[-1]

    timeout_ms = int(settings.kafka_timeout_seconds * 1000)
    causes = _ConnectionFaults()
    logging.getLogger("kafka.net").addHandler(causes)
    try:
        return kind(
            bootstrap_servers=[server.strip() for server in settings.kafka_servers.split(",")],
            client_id=f"edgefare-{settings.name}",
            bootstrap_timeout_ms=timeout_ms,
            request_timeout_ms=timeout_ms,
            reconnect_backoff_max_ms=1000,
            metadata_max_age_ms=30_000,
            kafka_client=network,
            **security(settings),
            **options,
        )
    except errors.KafkaError as error:
        # A client that fails to start leaves its thread running.
        for opened in networks:
            with suppress(Exception):
                opened.close()
        raise causes.explain(error, settings) from None
    finally:
        logging.getLogger("kafka.net").removeHandler(causes)


def security(settings: Settings) -> dict[str, Any]:
    """Files are read anew for each client, so that rotated secrets are picked up."""
    transport = "SSL" if settings.kafka_tls else "PLAINTEXT"
    options: dict[str, Any] = {"security_protocol": transport}
    if settings.kafka_tls:
        options["ssl_context"] = _tls_context(settings)
    if settings.kafka_sasl_mechanism:
        options |= {
            "security_protocol": f"SASL_{transport}",
            "sasl_mechanism": settings.kafka_sasl_mechanism,
            "sasl_plain_username": settings.kafka_username,
            "sasl_plain_password": _password(settings),
        }
    return options


@contextmanager
def translated(doing: str) -> Iterator[None]:
    try:
        yield
    except errors.KafkaError as error:
        hint = "; `edgefare doctor` lists the ACLs" if "Authorization" in repr(error) else ""
        raise BusError(f"could not {doing}: {error}{hint}") from None


def within(seconds: float, doing: str, call: Callable[[], Result]) -> Result:
    """For the library's calls that wait for ever on a dead broker."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="kafka-call", daemon=True).start()
    with translated(doing):
        try:
            return outcome.result(seconds)
        except TimeoutError:
            raise BusError(f"could not {doing}: no answer within {seconds:g} s") from None


class _ConnectionFaults(logging.Handler):
    """The library raises a bare timeout, and tells the causes only to its log."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if "Connection lost: " in (line := record.getMessage()):
            self._lines.append(line)

    def explain(self, error: Exception, settings: Settings) -> BusError:
        broker, causes = settings.kafka_servers, [n.partition("lost: ")[2] for n in self._lines]
        if untrusted := [cause for cause in causes if "CERTIFICATE" in cause]:
            return LoginRefused(f"TLS with {broker} failed ({untrusted[0]}); check kafka_ca_file")
        # A broker hangs up as it refuses a login, and the library often loses its last words.
        greeted = (line for line in self._lines if "broker_version=unknown" not in line)
        hang_ups = sum("socket disconnected" in line for line in greeted)
        if settings.kafka_sasl_mechanism and (hang_ups > 1 or "Sasl" in str(causes)):
            return LoginRefused(
                f"{broker} refused the login of {settings.kafka_username!r} with "
                f"{settings.kafka_sasl_mechanism}; "
                "check kafka_username, the password and kafka_sasl_mechanism"
            )
        return BusError(
            f"no broker answers at {broker} ({causes[0] if causes else error}); "
            "check kafka_servers, and whether it needs kafka_tls or kafka_sasl_mechanism"
        )


def _password(settings: Settings) -> str:
    try:
        return settings.password() or ""
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", "it is not UTF-8")
        raise InputError(f"kafka_password_file: {settings.kafka_password_file}: {reason}") from None


def _tls_context(settings: Settings) -> ssl.SSLContext:
    name, path = "kafka_ca_file", settings.kafka_ca_file
    try:
        context = ssl.create_default_context(cafile=path)
        name, path = "kafka_cert_file and kafka_key_file", settings.kafka_cert_file
        if path:
            context.load_cert_chain(path, settings.kafka_key_file, password="")
    except OSError as error:
        reason = "not usable PEM" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"{name}: {path}: {reason}") from None
    return context
