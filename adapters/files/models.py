"""MILPs as .lp and .mps files."""

from pathlib import Path
from typing import TYPE_CHECKING

from edgefare.optimizer.paper.solvers import highs_model

if TYPE_CHECKING:
    from edgefare.optimizer.paper.bilevel import Bilevel


def write_model(model: "Bilevel", path: Path) -> None:
    path.touch()  # HiGHS does not say why it cannot write
    program = model.program
    highs = highs_model(program.matrix(model.profit), program.names, program.row_names)
    if highs.writeModel(str(path)).name == "kError":
        raise OSError(f"{path}: the model could not be written")
