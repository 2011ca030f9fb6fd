"""What room on a node is worth while its capacity is soft."""

from edgefare.optimizer.engine.jit import inlined


@inlined
def worth_of_room(room: float, dual: float, softness: float) -> float:
    """Room is worth `dual` a vCPU on a full node; less as it grows, and more as it is overdrawn."""
    room = min(room, dual * softness)
    return room * (dual - room / (2 * softness))
