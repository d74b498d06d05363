"""Settles most of a one-to-one matching on many workers.

A pair that is the best of both its rows is one that the greedy pass keeps, and the other pairs of those rows can go. A
round finds such pairs in three shuffles of *offers*: a pair is an offer from its left row to its right row, and in a
self-join, where a row may be on either side, also one the other way.
"""

from __future__ import annotations

import numpy as np

from beamjoin.core.block import PairBlock
from beamjoin.core.columns import Columns
from beamjoin.matching.greedy import ranks_of
from beamjoin.matching.matches import columns_of, pairs_of
from beamjoin.metrics import Metric


def offers_of(pairs: PairBlock, self_join: bool) -> list[Columns]:
    own, back = columns_of(pairs), np.ones(len(pairs), bool)
    mirrored = [own.changed(back=back, left_ids=None, right_ids=None)] if self_join else []
    return [own.changed(back=~back), *mirrored]


def makers(offers: Columns) -> np.ndarray:
    return np.where(offers["back"], offers["right_rows"], offers["left_rows"])


def takers(offers: Columns) -> np.ndarray:
    return np.where(offers["back"], offers["left_rows"], offers["right_rows"])


def propose(offers: Columns, metric: Metric) -> Columns:
    """Given all the offers that some rows make, marks each one's best as ``chosen``."""
    return offers.changed(chosen=_best_of_each(makers(offers), offers, metric))


def accept(offers: Columns, metric: Metric) -> Columns:
    """Given all the offers to some rows, leaves ``chosen`` those that are their best too, and drops their rivals."""
    rows = takers(offers)
    chosen = offers["chosen"] & _best_of_each(rows, offers, metric)
    return offers.changed(chosen=chosen).take(np.flatnonzero(chosen | ~np.isin(rows, rows[chosen])))


def settle(offers: Columns) -> tuple[PairBlock | None, PairBlock | None]:
    """Given all that is left of the offers that some rows make: the pairs that are kept, and those still open."""
    rows, chosen = makers(offers), offers["chosen"]
    kept, still_open = (np.flatnonzero(own & ~offers["back"]) for own in (chosen, ~np.isin(rows, rows[chosen])))
    return _some(offers, kept), _some(offers, still_open)


def _some(offers: Columns, index: np.ndarray) -> PairBlock | None:
    return pairs_of(offers.take(index)) if len(index) else None


def _best_of_each(rows: np.ndarray, offers: Columns, metric: Metric) -> np.ndarray:
    distinct, row = np.unique(rows, return_inverse=True)
    among = np.arange(len(rows))
    for column in ranks_of(offers, metric):
        values = column[among]
        least = np.full(len(distinct), values.max())
        np.minimum.at(least, row[among], values)
        among = among[values == least[row[among]]]
    best = np.zeros(len(rows), bool)
    best[among] = True
    return best
