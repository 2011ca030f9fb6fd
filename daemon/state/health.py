"""Which nodes and pairs can be trusted: flap damping, mass failure and back-off.

`now` is steady time: the time of day at which the daemon started, plus the monotonic time since.
"""

from collections.abc import Collection

from edgefare.daemon.ports import Pair
from edgefare.daemon.state.memory import Backoff, Outage
from edgefare.daemon.state.overlay import State

MAX_DOUBLINGS = 4


def _doubled(seconds: float, failures: int) -> float:
    return seconds * 2 ** min(failures - 1, MAX_DOUBLINGS)


def usable_nodes(state: State, up_in_cluster: Collection[str], now: float) -> set[str]:
    """Note failures and recoveries. A failure counts at once, a recovery only once it lasts."""
    outages, recovery = state.memory.outages, state.settings.node_recovery_seconds
    reported_down = state.reported_down()
    usable = set()
    for name in state.nodes:
        outage = outages.get(name)
        if name in reported_down or name not in up_in_cluster:
            if outage is None or outage.up_since is not None:
                outages[name] = Outage(now, outage.failures + 1 if outage else 1)
        elif outage is None:
            usable.add(name)
        else:
            if outage.up_since is None or outage.up_since > now:
                outage.up_since = now
            if now - outage.up_since >= _doubled(recovery, outage.failures):
                usable.add(name)
            if now - outage.up_since > 2 * recovery * 2**MAX_DOUBLINGS:
                del outages[name]
    return usable - state.drained()


def failed_together(
    state: State, usable: Collection[str], last_planned: Collection[str], now: float
) -> list[str]:
    """The failed nodes, if they are so many that the monitoring is the likelier fault.

    A node counts until a plan has been made without it, and for the window after it failed.
    Draining a node confirms that it is gone.
    """
    settings, outages = state.settings, state.memory.outages
    failed = [
        name
        for name in state.nodes.keys() - state.drained() - set(usable)
        if name in last_planned
        or (
            name in outages and 0 <= now - outages[name].failed_at < settings.failure_window_seconds
        )
    ]
    too_many = len(failed) > max(1, settings.max_failed_share * len(state.nodes))
    return sorted(failed) if too_many else []


def back_off(held: dict[str, Backoff], name: str, seconds: float, now: float) -> float:
    """Bar what has this name, for twice as long as the last time, and return for how long."""
    failures = held[name].failures + 1 if name in held else 1
    seconds = _doubled(seconds, failures)
    held[name] = Backoff(now + seconds, failures)
    return seconds


def forgive(held: dict[str, Backoff], name: str, now: float) -> None:
    """It runs again, so its next failure counts as a first."""
    if name in held and held[name].until <= now:
        del held[name]


def shorten_backoffs(state: State, now: float) -> None:
    """To their own length at most: the daemon that set them may have had another clock."""
    for held in (state.memory.service_backoffs, *state.memory.backoffs.values()):
        for backoff in held.values():
            longest = _doubled(state.settings.backoff_seconds, backoff.failures)
            backoff.until = min(backoff.until, now + longest)


def backed_off(state: State, now: float) -> set[Pair]:
    return {
        (service, node)
        for service, by_node in state.memory.backoffs.items()
        for node, backoff in by_node.items()
        if backoff.until > now
    }


def backed_off_services(state: State, now: float) -> set[str]:
    return {name for name, backoff in state.memory.service_backoffs.items() if backoff.until > now}
