"""What room on a node is worth while its capacity is soft."""

from edgefare.optimizer.engine.jit import inlined


@inlined
def worth_of_room(room: float, rent: float, give: float) -> float:
    """Room is worth `rent` a vCPU on a full node; less as it grows, and more as it is overdrawn."""
    room = min(room, rent * give)
    return room * (rent - room / (2 * give))
