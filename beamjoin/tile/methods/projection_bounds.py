"""The chance that a pair passes the projection filter, and the rules that follow. docs/metrics.md has the proof.

A row's *top directions* are the Gaussian directions along which it lies furthest. Given that it lies a along one, a
column at cosine c lies c a + sqrt(1 - c²) Z along it, with Z standard normal and independent between directions. The
column *falls short* if that is at most the *cutoff*. This is a locality-sensitive filter (Becker, Ducas, Gama and
Laarhoven, SODA 2016) on the concomitants of extreme order statistics (Pham, KDD 2021).
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from beamjoin.kernels.projection import ANGLE_BINS, MOST_ALLOWED, RUN

#: Angle bin g stands for the cosine 1 - (g / ANGLE_BINS)². Pairs at wider angles than the last count as that.
COSINES = 1 - (np.arange(ANGLE_BINS * 6 // 5) / ANGLE_BINS) ** 2
_USED = np.array([4, 8, 12, 16, 20, 24, 32, 40, 48, 64, 96])
#: Covers the rounding of a projection, in units of its standard deviation.
_ROUNDING = 0.01
_STEPS, _FURTHEST = 512, 9
#: How far a row lies along a direction, in cells. Each cell counts as its nearer edge.
_EDGES = np.arange(0, 5.5, 1 / 32)
#: The chances at which the distribution of a row's first unused direction is cut into steps.
_CUTS = np.array([1e-12, 1e-9, 1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.07, 0.15, 0.25, 0.4, 0.55, 0.7, 0.85])
#: A row's cone is the one of so many further directions, or of their opposites, along which it lies furthest.
CONE_DIRECTIONS = 32
#: Cycles for one multiplication in a blocked product.
PRODUCT_COST = 1 / 20


class Rules(NamedTuple):
    """A rule for each angle bin: the top directions to use, the shortfalls allowed, and the cycles for a pair."""

    table: np.ndarray
    costs: np.ndarray


@functools.cache
def _normal_table() -> np.ndarray:
    values = np.arange(-_FURTHEST * _STEPS, _FURTHEST * _STEPS + 1) / _STEPS
    return np.array([math.erfc(-value / math.sqrt(2)) / 2 for value in values.tolist()])


def _below(values: np.ndarray) -> np.ndarray:
    """An upper bound on the chance that a standard normal is below each value. It is exact at the cells' edges."""
    return _normal_table()[np.ceil((values.clip(-_FURTHEST, _FURTHEST) + _FURTHEST) * _STEPS).astype(np.intp)]


@functools.cache
def _unused(directions: int) -> np.ndarray:
    """(counts of top directions, edges): the chance that a row's first unused direction is nearer than each edge."""
    beyond, counts = (2 * _below(-_EDGES)).clip(0, 1 - 1e-9), np.arange(_USED[-1] + 1)[:, None]
    ways = np.array([[math.log(math.comb(directions, count))] for count in range(len(counts))])
    return np.cumsum(np.exp(ways + counts * np.log(beyond) + (directions - counts) * np.log1p(-beyond)), axis=0)[_USED]


def floor_for(directions: int, most: int) -> float:
    """Nine rows in ten have so many top directions beyond this."""
    return float(_EDGES[np.searchsorted(_unused(directions)[np.searchsorted(_USED, most)], 0.1) - 1])


def _shortfalls(cutoffs: np.ndarray) -> np.ndarray:
    """(angle bins, edges): at most the chance that a column falls short of the cutoff, if the row lies so far."""
    cosines, along, cutoffs = COSINES[: len(cutoffs), None], _EDGES - _ROUNDING, cutoffs[:, None] + _ROUNDING
    short = _below((cutoffs - cosines * along) / np.sqrt(np.maximum(1 - cosines**2, 1e-12)))
    # Only beyond the cutoff is a narrower angle sure to do better.
    return np.where(along < np.maximum(cutoffs, 0), 1, short)


def cone_cutoffs(miss: float) -> np.ndarray:
    """For each angle bin, a cutoff that a column misses at its partner's cone with at most this chance."""
    cells = np.diff((1 - 2 * _below(-_EDGES)) ** CONE_DIRECTIONS, append=1)
    cutoffs = np.full(ANGLE_BINS, -4.0)
    for step in 2.0 ** np.arange(2, -6, -1):
        cutoffs += step * ((_shortfalls(cutoffs + step) * cells).sum(axis=1) <= miss)
    return np.append(np.where(cutoffs > -4, cutoffs, -np.inf), -np.inf)


def open_share(cutoffs: np.ndarray) -> float:
    """The share of the cones at which columns with these cutoffs stand."""
    return float(_below(-cutoffs).mean())


def losses(directions: int, cutoff: float, rough: bool = False) -> np.ndarray:
    """(angle bins, counts of top directions, shortfalls allowed): at most the chance that such a pair fails.

    Given the first unused direction, the top directions are independent draws from beyond it, so shortfalls are
    binomial. A ``rough`` table takes one typical row in place of all. It is no bound, and only compares designs.
    """
    short = _shortfalls(np.full(len(COSINES), cutoff))
    beyond = 2 * _below(-_EDGES)
    cells = beyond - np.append(beyond[1:], 0)
    short = np.cumsum((short * cells)[:, ::-1], axis=1)[:, ::-1] / beyond

    unused = _unused(directions)
    edges = np.array([np.searchsorted(row, [0.35] if rough else [0, *_CUTS], "right") - 1 for row in unused]).clip(0)
    starts = np.take_along_axis(unused, edges, axis=1)
    edges[:, 0] *= rough
    starts[:, 0] = 0
    weights = np.diff(starts, axis=1, append=1)

    chance = short[:, edges].clip(1e-30, 1 - 1e-3)
    weights = weights * (chance < 1 - 1e-3)
    odds, term = chance / (1 - chance), weights * (1 - chance) ** _USED[:, None]
    passing = np.empty((len(COSINES), len(_USED), MOST_ALLOWED + 1))
    for count in range(MOST_ALLOWED + 1):
        passing[:, :, count] = term.sum(axis=2)
        term = term * odds * (np.maximum(_USED - count, 0) / (count + 1))[:, None]
    return 1 + 1e-13 - np.cumsum(passing, axis=2)


def rules_for(
    lost: np.ndarray,
    directions: int,
    miss: float,
    angles: np.ndarray,
    code_width: int,
    swept: float,
    most: int = _USED[-1],
) -> Rules:
    """The cheapest rule for each angle bin that loses at most ``miss``, with at most ``most`` top directions.

    ``angles`` is the pairs' share in each angle bin. Cones let the share ``swept`` through, with nearly all close
    pairs.
    """
    allowed = (lost[:ANGLE_BINS] > miss).sum(axis=2)
    valid = (allowed <= MOST_ALLOWED) & (most >= _USED) & ((allowed < 2) | (_USED % 8 == 0))
    allowed = allowed.clip(0, MOST_ALLOWED)
    passing = 1 - (lost * angles[:, None, None]).sum(axis=0)[np.arange(len(_USED)), allowed]
    # Planes that outgrow the first cache take longer to load.
    each = np.maximum(np.array([0.9, 1.3, 1.9])[allowed.clip(0, 2)], min(directions / 400, 2.2))
    sweeps = swept * (5 + _USED * each) / RUN
    costs = np.where(valid, sweeps + passing * code_cost(code_width), np.inf)
    angle_bins, best, rules = np.arange(ANGLE_BINS), costs.argmin(axis=1), without_top_directions(code_width)
    rules.costs[:] *= swept
    filtered = np.flatnonzero(costs[angle_bins, best] < rules.costs[:ANGLE_BINS])
    rules.table[filtered] = np.column_stack([_USED[best], allowed[angle_bins, best]])[filtered]
    rules.costs[filtered] = sweeps[angle_bins, best][filtered]
    return rules


def passing_share(lost: np.ndarray, table: np.ndarray, shares: np.ndarray) -> float:
    """The share of all pairs that pass these rules, from their ``shares`` by true angle bin and by the rule's."""
    used, allowed = table.T
    return float(((1 - lost[:, np.searchsorted(_USED, used), allowed]) * shares)[:, used > 0].sum())


def code_cost(code_width: int) -> float:
    """Cycles to list one pair, and to fetch and compare its codes."""
    return 24 + code_width / 6


def without_top_directions(code_width: int) -> Rules:
    """Every pair goes to a blocked product of codes, which loses none."""
    return Rules(np.zeros((ANGLE_BINS + 1, 2), np.int32), np.full(ANGLE_BINS + 1, 0.8 + code_width * PRODUCT_COST))
