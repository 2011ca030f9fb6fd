"""Moves the search's time to the kinds of work that have lately closed the gap fastest."""

from bisect import bisect_right
from collections.abc import Mapping
from enum import Enum, auto


class Work(Enum):
    PLANS = auto()
    BOUNDS = auto()
    MENUS = auto()


class Shares:
    """Each kind has a least share, since its gains come in steps. The rest goes by recent gains."""

    def __init__(self) -> None:
        self._seconds = {work: [0.0] for work in Work}  # running sums, like the gains
        self._gains = {work: [0.0] for work in Work}
        self._owed = dict.fromkeys(Work, 0.0)
        self._last: dict[Work, float] = {}  # the shares of the last round

    def note(self, work: Work, seconds: float, gain: float) -> None:
        self._seconds[work].append(self._seconds[work][-1] + seconds)
        self._gains[work].append(self._gains[work][-1] + max(gain, 0.0))

    def next(self, least: Mapping[Work, float], promise: float) -> Work:
        """Whose round it is, among the kinds with these least shares.

        Plans are taken to gain at least `promise` a second, since a long cycle shows nothing before
        its end, and would lose its time to a bound that hardly moves.
        """
        rates = {work: self._rate(work) for work in least}
        rates[Work.PLANS] = max(rates[Work.PLANS], promise)
        free = (1 - sum(least.values())) / (sum(rates.values()) or 1.0)
        shares = {work: least[work] + free * rates[work] for work in least}
        self._last = {work: share / sum(shares.values()) for work, share in shares.items()}
        for work, share in self._last.items():
            self._owed[work] += share
        chosen = max(least, key=self._owed.__getitem__)
        self._owed[chosen] -= 1
        return chosen

    def refund(self, work: Work, part: float) -> None:
        """The last round, which was for this work, is shorter than others by this part."""
        self._owed[work] += part
        for other, share in self._last.items():
            self._owed[other] -= part * share

    def _rate(self, work: Work) -> float:
        """Over the later half of the time that it has had."""
        seconds, gains = self._seconds[work], self._gains[work]
        since = bisect_right(seconds, seconds[-1] / 2) - 1
        return (gains[-1] - gains[since]) / ((seconds[-1] - seconds[since]) or 1.0)
