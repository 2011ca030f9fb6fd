"""What demand may turn out to be in the period that a plan is for."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Outlook:
    """The market's own demand is the best guess. Both arrays follow the market's order."""

    scenarios: NDArray[np.float64]
    """[scenario, service, access point], all equally likely."""
    peak: NDArray[np.float64]
    """[service, access point]: the guess with its margin. Limits should hold up to here."""
    churn: float = 0.0
    """Recent changes of price and placement, as a rate: for each service and day."""
