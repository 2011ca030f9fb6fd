"""Logging to standard error, for people or as JSON."""

import json
import logging
import sys
from collections.abc import Collection
from datetime import UTC, datetime

from edgefare.cli.plan_text import printable


def quieten_libraries() -> None:
    """Their debug lines hold passwords and tokens; their failures reach us as errors anyway."""
    for name in ("kafka", "kubernetes", "urllib3"):
        library = logging.getLogger(name)
        library.setLevel(logging.WARNING)
        library.handlers, library.propagate = [logging.NullHandler()], False


def start_logging(style: str, level: str, secrets: Collection[str] = ()) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(style == "json", secrets))
    ours = logging.getLogger("edgefare")
    ours.handlers, ours.propagate = [handler], False
    ours.setLevel(level.upper())


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool, secrets: Collection[str]) -> None:
        super().__init__()
        self._as_json, self._secrets = as_json, secrets

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), self._hidden(record.getMessage())
        if not self._as_json:
            return f"{time} {level:<7} {printable(message)}"
        facts = record.args if isinstance(record.args, dict) else {}
        facts = {k: self._hidden(v) if isinstance(v, str) else v for k, v in facts.items()}
        return json.dumps({"time": time, "level": level, "message": message, **facts})

    def _hidden(self, text: str) -> str:
        for secret in tuple(self._secrets):  # Another thread adds to them as they are rotated.
            text = text.replace(secret, "***")
        return text
