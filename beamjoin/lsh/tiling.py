"""Buckets into tiles, as in Hu, Tao and Yi's equi-join: a heavy bucket becomes a grid, and light ones share a tile.

Each role of a heavy bucket is cut into stripes. Each two stripes whose roles meet make one tile. A point's stripe is a
hash of its row. Where a role outgrows one stripe's bytes, chance could break the cap, so there it is the point's
position among the role's bytes in the order of the rows. Neither depends on the blocks or on when they arrive.
"""

from __future__ import annotations

import math

import numpy as np

from beamjoin.kernels import buckets
from beamjoin.lsh import roles

#: Light buckets fill a tile up to so many sides of points.
LIGHT_FILL = 1.25
#: A stripe holds at most this share of the cap, and one point more. A tile holds two.
STRIPE_SHARE = 0.45
#: What a point takes in a tile beside its values: its row number, its membership and a short id.
POINT_OVERHEAD = 32
#: With so many stripes or more, a stripe's own pairs are joined in its tile with the next stripe, which saves a copy.
_LEAST_FOLDED = 3
_LEFT, _RIGHT = [roles.LEFT_ACTIVE, roles.LEFT_PASSIVE], [roles.RIGHT_ACTIVE, roles.RIGHT_PASSIVE]


def tile_side(candidates: float, keys: float, points: float, partitions: int) -> float:
    """The points in a stripe, such that grids and light tiles together are about as many as the partitions.

    The grids make candidates / side^2 tiles. Keys beyond one for each point mostly fill light ones.
    """
    light = max(keys - points, 0) / LIGHT_FILL
    return max((light + math.sqrt(light**2 + 4 * partitions * candidates)) / (2 * partitions), keys / partitions, 2)


def stripes_of(counts: np.ndarray, sizes: np.ndarray, side: float, cap: int) -> np.ndarray:
    """(buckets, roles): the stripes of each heavy bucket, and zeros for each light one."""
    points = counts.sum(axis=1)
    heavy = (
        (roles.pairs_in(counts) > 1.001 * side**2) | (points > 2 * side) | ((sizes.sum(axis=1) > cap) & (points > 2))
    )
    stripes, counts, sizes = np.zeros(counts.shape, np.int64), counts[heavy], sizes[heavy]
    by_load = np.minimum(counts / side * _stretch(counts, sizes, side) * (1 - 1e-9), counts)
    stripes[heavy] = np.ceil(np.maximum(by_load, np.minimum(sizes / (STRIPE_SHARE * cap), 4 * counts)))
    return stripes


def _stretch(counts: np.ndarray, sizes: np.ndarray, side: float) -> np.ndarray:
    """(buckets, roles): factors on the stripes that keep the number of tiles, and move the fewest bytes.

    Each table is copied once for each stripe of the other. So the table whose points are far smaller gets fewer
    stripes, down to one, and the other gets more.
    """
    left, right = (np.maximum(counts[:, own].sum(axis=1), 1) for own in (_LEFT, _RIGHT))
    ratio = np.maximum(sizes[:, _LEFT].sum(axis=1) / left, 1) / np.maximum(sizes[:, _RIGHT].sum(axis=1) / right, 1)
    wanted = np.where((ratio > 4) | (ratio < 1 / 4), np.sqrt(ratio), 1)
    factor = np.clip(wanted, np.minimum(side / left, 1), np.maximum(right / side, 1))[:, None]
    stretch = np.ones(counts.shape)
    stretch[:, _LEFT], stretch[:, _RIGHT] = factor, 1 / factor
    return stretch


def _folded(stripes: np.ndarray) -> np.ndarray:
    return (stripes >= _LEAST_FOLDED).astype(np.int64)


def grid_starts(stripes: np.ndarray) -> np.ndarray:
    """(buckets, meetings + 1): where the tiles of each of ``roles.MEETINGS`` start in a grid, and the end."""
    tiles = [
        stripes[:, one] * (stripes[:, one] + 1 - 2 * _folded(stripes[:, one])) // 2
        if one == other
        else stripes[:, one] * stripes[:, other]
        for one, other in roles.MEETINGS
    ]
    return np.cumsum([np.zeros(len(stripes), np.int64), *tiles], axis=0).T


def grid_copies(counts: np.ndarray, stripes: np.ndarray) -> np.ndarray:
    """The points that each bucket's grid holds, over all its tiles."""
    copies = np.zeros(len(counts), np.int64)
    for one, other in roles.MEETINGS:
        copies += counts[:, one] * stripes[:, other]
        copies += -counts[:, one] * _folded(stripes[:, one]) if one == other else counts[:, other] * stripes[:, one]
    return copies


def first_tiles(counts: np.ndarray, sizes: np.ndarray, stripes: np.ndarray, side: float, cap: int) -> np.ndarray:
    """The tile of each light bucket and the first of each grid, numbered from 0."""
    light = ~stripes.any(axis=1)
    by_load = np.maximum(counts.sum(axis=1) / side, roles.pairs_in(counts) / side**2) / LIGHT_FILL
    weights = np.maximum(by_load, sizes.sum(axis=1) / cap)[light]
    # Heaviest first, so that few tiles are left half empty.
    order = np.argsort(-weights, kind="stable")
    tiles = np.zeros(len(counts), np.int64)
    tiles[np.flatnonzero(light)[order]] = buckets.pack(weights[order])
    in_grid = grid_starts(stripes[~light])[:, -1]
    tiles[~light] = tiles.max(initial=0) + light.any() + np.cumsum(in_grid) - in_grid
    return tiles


def grid_memberships(
    role: np.ndarray, stripe: np.ndarray, stripes: np.ndarray, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every membership of some keys in their grids: the key's position, the tile within the grid, and the role there.

    A tile between two stripes calls one left and the other right, so that no stripe is joined with itself twice.
    """
    memberships, starts = [(np.empty(0, np.int64),) * 3], grid_starts(stripes.astype(np.int64))
    for meeting, (one, other) in enumerate(roles.MEETINGS):
        for ours, theirs in {(one, other), (other, one)}:
            keys = np.flatnonzero(role == ours)
            across = stripes[grid[keys], theirs]
            key = np.repeat(keys, across)
            own, facing = stripe[key], np.arange(len(key)) - np.repeat(np.cumsum(across) - across, across)
            if one == other:
                tile = _triangle_tiles(own, facing, stripes[grid[key], one])
                acting = np.array([roles.SELF_ACTIVE, roles.RIGHT_ACTIVE, roles.LEFT_ACTIVE])[np.sign(own - facing)]
            else:
                row, column = (own, facing) if ours == one else (facing, own)
                tile = row * stripes[grid[key], other] + column
                acting = np.full(len(key), roles.LEFT_ACTIVE if ours == one else roles.RIGHT_ACTIVE)
            memberships.append((key, starts[grid[key], meeting] + tile, acting))
    key, tile, acting = map(np.concatenate, zip(*memberships, strict=True))
    return key, tile, acting


def _triangle_tiles(own: np.ndarray, facing: np.ndarray, stripes: np.ndarray) -> np.ndarray:
    """The tile in which two stripes of one role meet."""
    folded = _folded(stripes)
    facing = np.where((own == facing) & (folded == 1), (own + 1) % stripes, facing)
    high = np.maximum(own, facing)
    return high * (high + 1 - 2 * folded) // 2 + np.minimum(own, facing)
