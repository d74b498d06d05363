"""The prefix filter for sets, which is exact (Chaudhuri, Ganti and Kaushik, 2006; Xiao et al., 2008).

Order each set's tokens from rare to common. Two sets that share enough tokens share one among their first few, so each
of those tokens is a bucket. The smaller set of a pair has that token in an even shorter prefix, which makes it active.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator

import numpy as np

from beamjoin.core import parallel, runs, seeds
from beamjoin.core.points import offsets_of
from beamjoin.kernels import buckets, checks
from beamjoin.tile.methods.base import Prepared, TileMethod
from beamjoin.tile.tile_plan import TOKEN_COST
from beamjoin.tile.workspace import Product, Task, Workspace, points_at

#: Cycles that a pair takes in small scans beyond the prefilter's head, and to see which of its buckets is the first.
_PAIR_COST, _OWNING_COST = 2.0, 40.0
_TRIAL_PAIRS = 2048


class PrefixFilter(TileMethod):
    """The method that proposes the sets which share one of their rarest tokens."""

    name, flags = "prefix", ("prefix",)

    def least_cost(self, product: Product) -> float:
        if self.work.points.kind != "set" or self.work.plan.metric.prefix_shares() is None:
            return np.inf
        return TOKEN_COST * _tokens_in(self.work, product.members)

    def prepare(self, product: Product) -> Prepared:
        index = PrefixIndex(self.work, product)
        return Prepared(self.work.stages_share(product) + index.cost, index.tasks)


def _tokens_in(work: Workspace, members: np.ndarray) -> int:
    is_whole = len(members) == len(work.points)
    return len(work.points.values) if is_whole else int(work.points.lengths_at(members).sum())


class PrefixIndex:
    """The prefixes of one product's sets, as sorted entries with a bucket for each token."""

    def __init__(self, work: Workspace, product: Product) -> None:
        tokens, offsets, shares = work.points.values, work.points.offsets, work.plan.metric.prefix_shares()
        assert offsets is not None and shares is not None
        members, roles = product.members, product.active_roles
        total = _tokens_in(work, members)
        threads = work.threads if total > 100_000 else 1

        # Tokens that share a counter only look commoner than they are. Any order that all sets agree on is correct.
        bits = int(np.clip(total.bit_length(), 8, 23))
        halves = np.array_split(members, min(threads, 2))
        counts, *more = parallel.each(lambda half: buckets.count_tokens(tokens, offsets, half, bits), halves, threads)
        for other in more:
            counts += np.minimum(other, ~counts)

        # Parts are copied in as they come, so that few are held at once. The room that stays unused takes no memory.
        entries, self._prefixes = np.empty(total, np.uint64), np.empty(total, np.uint32)
        self._starts = np.zeros(len(work.points), np.int64)
        stride, used, taking = min(len(members) // (4 * threads) + 1, 1 << 16), 0, threading.Lock()

        def index(first: int) -> None:
            nonlocal used
            points, own_roles = members[first : first + stride], roles[first : first + stride]
            own, prefixes, lengths = buckets.prefix_entries(tokens, offsets, points, own_roles, counts, *shares)
            with taking:
                start, used = used, used + len(own)
            self._starts[points] = start + offsets_of(lengths)[:-1]
            entries[start : start + len(own)], self._prefixes[start : start + len(own)] = own, prefixes

        parallel.each(index, range(0, len(members), stride), threads)
        self._entries = entries[:used]
        runs.sort(self._entries, threads)
        self._pair_ranges = buckets.pair_ranges_of(self._entries[None])
        self._work = work
        self.cost = self._forecast()

    def _forecast(self) -> float:
        """From some of the pairs in its buckets, which pass the prefilter far more often than random ones."""
        plan, pair_ranges = self._work.plan, self._pair_ranges.astype(np.int64)
        if not len(pair_ranges):
            return 0.0
        heights, widths = pair_ranges[:, 1] - pair_ranges[:, 0], pair_ranges[:, 3] - pair_ranges[:, 2]
        ends = np.cumsum(heights * widths)
        drawn = seeds.generator(plan.seed, "prefixes").integers(ends[-1], size=min(ends[-1], _TRIAL_PAIRS))
        pair_range = np.searchsorted(ends, drawn, "right")
        down, across = np.divmod(ends[pair_range] - 1 - drawn, widths[pair_range])
        positions = np.array([pair_ranges[pair_range, 0] + down, pair_ranges[pair_range, 2] + across], np.int32)
        left, right = np.ascontiguousarray(positions[:, positions[0] < positions[1]])
        if not len(left):
            return 0.0

        sample = Product(points_at(self._entries, left), points_at(self._entries, right))
        head, rest, _ = self._work.of(sample).stages
        ours, theirs = np.split(sample.renumbered.members, 2)
        past_head = checks.passes(head, ours, theirs)
        past_rest = past_head & checks.passes(rest, ours, theirs)
        owned = past_rest & buckets.first_in_prefixes(self._prefixes, self._starts, self._entries, left, right)
        each = _PAIR_COST + plan.head_cost + past_head * plan.rest_cost + past_rest * _OWNING_COST
        return float((each + owned * plan.check_cost).sum() * ends[-1] / len(drawn))

    def tasks(self) -> Iterator[Task]:
        return map(self._task, self._work.batches(self._pair_ranges))

    def _task(self, pair_ranges: np.ndarray) -> Task:
        for left, right in self._work.scan(self._entries, pair_ranges):
            first = buckets.first_in_prefixes(self._prefixes, self._starts, self._entries, left, right)
            yield points_at(self._entries, left[first]), points_at(self._entries, right[first])
