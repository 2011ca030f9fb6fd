"""Where to draw nodes and access points: on a map if one is known, else by their delays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edgefare.adapters.files.market import Geography
from edgefare.optimizer.model.market import AccessPoint, Node

WIDTH, HEIGHT, MARGIN = 760, 520, 38


@dataclass(frozen=True)
class Layout:
    nodes: NDArray
    points: NDArray
    links: NDArray
    """[link, end, axis]"""
    geographic: bool


def lay_out(
    nodes: Sequence[Node], points: Sequence[AccessPoint], geography: Geography | None
) -> Layout:
    delays = np.array([[p.delay_ms.get(n.name, np.inf) for n in nodes] for p in points], float)
    delays = delays.reshape(len(points), len(nodes))
    geographic = bool(geography and nodes and all(n.name in geography.nodes for n in nodes))
    if geography and geographic:
        places = _from_map(nodes, points, delays, geography)
    else:
        places = _from_delays(delays)
    count = len(nodes) + len(points)
    places = _fitted(places, count)
    node_places, point_places = places[: len(nodes)], places[len(nodes) : count]
    if geography and geographic:
        unplaced = np.array([point.name not in geography.access_points for point in points], bool)
        turn = 2.39996 * np.arange(unplaced.sum())
        point_places[unplaced] += 20 * np.column_stack([np.cos(turn), np.sin(turn)])
    else:
        spread = _apart(places, 24) if count <= 400 else places
        node_places, point_places = spread[: len(nodes)], spread[len(nodes) :]
    return Layout(
        _apart(node_places, 20), point_places, places[count:].reshape(-1, 2, 2), geographic
    )


def _from_map(
    nodes: Sequence[Node], points: Sequence[AccessPoint], delays: NDArray, geography: Geography
) -> NDArray:
    places = [geography.nodes[node.name] for node in nodes]
    for point, row in zip(points, delays, strict=True):
        places.append(geography.access_points.get(point.name, places[row.argmin()]))
    north, east = np.array([*places, *(end for link in geography.links for end in link)]).T
    if np.ptp(east % 360) < np.ptp(east) - 1:  # the network straddles the date line
        east = east % 360
    return np.column_stack([east * np.cos(np.radians(north.mean())), -north])


def _from_delays(delays: NDArray) -> NDArray:
    """Places whose distances resemble the delays: principal axes, then stress majorisation."""
    points, nodes = delays.shape
    if not delays.size:
        return _spiral(points + nodes)
    known = np.isfinite(delays)
    longest = delays.max(initial=0.0, where=known) or 1.0
    wanted = np.where(known, delays / longest, 1.3) + 0.03
    squares = wanted**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    left, size, right = np.linalg.svd(-centred / 2, full_matrices=False)
    places = 0.02 * _spiral(nodes + points)
    places[:, : len(size[:2])] += np.vstack([right.T, left])[:, :2] * np.sqrt(size[:2])
    spots = places[:, 0] + 1j * places[:, 1]
    node, point, weight = spots[:nodes], spots[nodes:], 1 / wanted
    for _ in range(int(np.clip(5e6 / delays.size, 3, 100))):
        reach = wanted * np.exp(1j * np.angle(point[:, None] - node))
        point = (weight * (node + reach)).sum(axis=1) / weight.sum(axis=1)
        node = (weight * (point[:, None] - reach)).sum(axis=0) / weight.sum(axis=0)
    spots = np.concatenate([node, point])
    spots -= spots.mean()
    spots *= np.exp(-0.5j * np.angle((spots**2).sum()))  # the long way across the page
    return np.column_stack([spots.real, spots.imag])


def _spiral(count: int) -> NDArray:
    turn = np.arange(count) * 2.39996
    radius = np.sqrt((np.arange(count) + 0.5) / max(count, 1))
    return np.column_stack([radius * np.cos(turn), radius * np.sin(turn)])


def _fitted(places: NDArray, count: int) -> NDArray:
    """Scaled so that the first `count` fill the drawing."""
    if not count:
        return places
    low, high = places[:count].min(axis=0), places[:count].max(axis=0)
    size = np.array([WIDTH, HEIGHT])
    scale = ((size - 2 * MARGIN) / np.maximum(high - low, 1e-9)).min()
    return (places - (low + high) / 2) * scale + size / 2


def _apart(places: NDArray, distance: float) -> NDArray:
    """Moved just enough that no mark hides another."""
    places = places + 0.01 * _spiral(len(places))
    for _ in range(30 if len(places) <= 400 else 0):
        offset = places[:, None] - places
        length = np.linalg.norm(offset, axis=2, keepdims=True) + 1e-9
        push = (offset / length * np.maximum(distance - length, 0)).sum(axis=1)
        places = np.clip(places + 0.4 * push, 16, [WIDTH - 16, HEIGHT - 16])
    return places
