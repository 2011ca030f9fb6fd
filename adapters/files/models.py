"""MILPs as .lp and .mps files."""

from pathlib import Path
from typing import TYPE_CHECKING

from edgefare.adapters.files.writing import replacing
from edgefare.optimizer.paper.solvers import highs_model

if TYPE_CHECKING:
    from edgefare.optimizer.paper.bilevel import Bilevel

_LAST_WORDS = [b"end"], [b"ENDATA"]


def write_model(model: "Bilevel", path: Path) -> None:
    program = model.program
    highs = highs_model(program.matrix(model.profit), program.names, program.row_names)
    with replacing(path) as draft:
        draft.touch()  # HiGHS does not say why it cannot write, nor notice that a disk is full
        failed = highs.writeModel(str(draft)).name == "kError"
        if failed or (draft.is_file() and draft.read_bytes().split()[-1:] not in _LAST_WORDS):
            raise OSError(f"{path}: the model could not be written")
