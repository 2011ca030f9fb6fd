"""Plans that `solve --json` wrote."""

from pathlib import Path

from edgefare.adapters.files.documents import parse_document
from edgefare.adapters.files.origins import located
from edgefare.adapters.files.text import read_text
from edgefare.optimizer.model.errors import Fault, InputError
from edgefare.optimizer.model.plan import Plan


def load_plan(path: str | Path) -> Plan:
    path = Path(path)
    text = read_text(path)
    data = parse_document(text, path)
    if not isinstance(data, dict) or not data.keys() & {"status", "profit", "prices"}:
        raise InputError([Fault(str(path), "is not a plan; `edgefare solve --json` writes one")])
    try:
        return Plan.from_dict(data)
    except InputError as error:
        raise InputError(located(error.faults, path, text, data, {})) from None
