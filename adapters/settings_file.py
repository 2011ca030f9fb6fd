"""Gathers the settings: flags outrank variables, and variables outrank the file."""

import difflib
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from edgefare.daemon.settings import Settings
from edgefare.optimizer.errors import Fault, InputError, unknown

PREFIX = "EDGEFARE_"
MAX_BYTES = 64 * 1024
NAMES = tuple(Settings.model_fields)
# What Kubernetes sets in every pod for a Service whose name begins with "edgefare".
_SERVICE_LINK = re.compile(r".*_SERVICE_(HOST|PORT).*|.*_PORT_\d+_[A-Z]+(_[A-Z]+)?")

Given = dict[str, tuple[Any, str]]
"""For each name, its value and where that was written."""


def load_settings(file: Path | None = None, flags: Mapping[str, Any] | None = None) -> Settings:
    """Raise `InputError` with every fault. No message repeats a value: it may be a secret."""
    given = _from_file(file) if file else {}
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
        if variable.startswith(PREFIX) and value and ours:
            yield name, (value, variable)


def _from_file(path: Path) -> Given:
    root = _parse(path)
    if root is None:
        return {}
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path}: should have a `name: value` on each line")
    given: Given = {}
    for key, value in root.value:
        place = f"{path}, line {key.start_mark.line + 1}"
        if not isinstance(key, yaml.ScalarNode):
            raise InputError(f"{place}: should begin with a setting's name")
        name, place = key.value, f"{place}, {key.value}"
        entries = value.value if name == "kafka_servers" and value.id == "sequence" else [value]
        if name in given:
            raise InputError(f"{place}: is given twice")
        if not all(isinstance(entry, yaml.ScalarNode) for entry in entries):
            raise InputError(f"{place}: should be a single value")
        # The text as typed: a password such as 0123 or a name such as `no` stays what it is.
        text = ",".join(entry.value for entry in entries)
        if text and not value.tag.endswith(":null"):
            is_path = name.endswith("_file") or name == "kubeconfig"
            given[name] = path.parent / Path(text).expanduser() if is_path else text, place
    return given


def _parse(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise InputError(f"{path}: larger than {MAX_BYTES:,} bytes")
        return yaml.compose(data, yaml.SafeLoader)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{path}, line {line}: {error.problem}") from None
    except yaml.YAMLError:
        raise InputError(f"{path}: is not text in UTF-8 or UTF-16; save it as UTF-8") from None
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply") from None
