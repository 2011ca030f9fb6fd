"""Gathers the settings: flags outrank variables, and variables outrank the file."""

import difflib
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from edgefare.adapters.files import read_document
from edgefare.daemon.settings import Settings
from edgefare.optimizer.model.errors import Fault, InputError, unknown

PREFIX = "EDGEFARE_"
FILE_VARIABLE = "EDGEFARE_CONFIG"
NAMES = tuple(Settings.model_fields)
# What Kubernetes sets in every pod for a Service whose name begins with "edgefare".
_SERVICE_LINK = re.compile(r".*_SERVICE_(HOST|PORT).*|.*_PORT_\d+_[A-Z]+(_[A-Z]+)?")

Given = dict[str, tuple[Any, str]]
"""For each name, its value and where that was written."""


def load_settings(
    file: Path | str | None = None, flags: Mapping[str, Any] | None = None
) -> Settings:
    """Raise `InputError` with every fault. No message repeats a value: it may be a secret."""
    path = file or os.environ.get(FILE_VARIABLE)
    given = _from_file(Path(path)) if path else {}
    given |= dict(_from_variables())
    for name, value in (flags or {}).items():
        if value is not None:
            given[name] = value, f"--{name.replace('_', '-')}"
    faults = [
        Fault(place, unknown("setting", name, NAMES))
        for name, (_, place) in given.items()
        if name not in NAMES
    ]
    try:
        settings = Settings.isolated(**{name: given[name][0] for name in NAMES if name in given})
    except ValidationError as error:
        for item in error.errors():
            place = given[str(item["loc"][0])][1] if item["loc"] else "settings"
            cause = item["msg"].removeprefix("Input ").removeprefix("Value error, ")
            faults.append(Fault(place, cause))
    if faults:
        raise InputError(faults)
    return settings


def _from_variables() -> Iterator[tuple[str, tuple[str, str]]]:
    """A near miss is kept, to be refused. Any other name may belong to something else."""
    for variable, value in os.environ.items():
        name = variable.removeprefix(PREFIX).lower()
        linked = _SERVICE_LINK.fullmatch(variable) or value.startswith(("tcp://", "udp://"))
        ours = name in NAMES or (not linked and difflib.get_close_matches(name, NAMES, 1, 0.75))
        if variable.startswith(PREFIX) and value and ours and variable != FILE_VARIABLE:
            yield name, (value, variable)


def _from_file(path: Path) -> Given:
    """YAML's values come as they were typed, so a password such as 0123 stays what it is."""
    document = read_document(path)
    if not isinstance(document, dict):
        raise InputError(f"{path}: should have a `name: value` on each line")
    given: Given = {}
    for name, value in document.items():
        if name == "kafka_servers" and isinstance(value, list):
            value = ",".join(map(str, value))
        if isinstance(value, str) and (name.endswith("_file") or name == "kubeconfig"):
            value = path.parent / os.path.expanduser(value)
        if value is not None:
            given[name] = value, f"{path}: {name}"
    return given
