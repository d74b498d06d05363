"""Two kinds of tree: boxes round nearby points, and the union-find forest of connected points."""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from core cimport BJ_L1, BJ_L2, bj_mix, bj_root, norm_of

cdef enum:
    RUN = 16  # the scan puts a box round so many points in a row


cdef struct Keyed:
    float key
    int32_t point


cdef int64_t select(Keyed *items, int64_t low, int64_t high, int64_t nth) noexcept nogil:
    """Hoare's selection: no item before `nth` is larger than one from there on. Both bounds are inclusive.

    Returns the number of items that it went through.
    """
    cdef int64_t a, b, visits = 0
    cdef float pivot, x, y, z
    cdef uint64_t size
    while low < high:
        # From scattered places: fixed ones make a poor pivot every time for some orders, such as nearly sorted.
        size = high - low + 1
        visits += size
        x = items[low + bj_mix(3 * size) % size].key
        y = items[low + bj_mix(3 * size + 1) % size].key
        z = items[low + bj_mix(3 * size + 2) % size].key
        pivot, a, b = max(min(x, y), min(max(x, y), z)), low, high
        while a <= b:
            while items[a].key < pivot:
                a += 1
            while items[b].key > pivot:
                b -= 1
            if a <= b:
                items[a], items[b] = items[b], items[a]
                a, b = a + 1, b - 1
        if b < nth:
            low = a
        if nth < a:
            high = b
    return visits


cdef class BoxTree:
    cdef readonly object points
    cdef readonly int64_t leaves, visits
    cdef int64_t count, width
    cdef int norm
    # Node 1 is the root, and node k has the children 2k and 2k + 1.
    cdef float[:, ::1] low, high
    cdef float[::1] radius

    def __init__(self, stage, const int32_t[::1] points, int64_t leaf_size):
        cdef const float[:, ::1] rows = stage.rows
        cdef const float[::1] radius = stage.radius
        self.count, self.width, self.norm, self.leaves = points.shape[0], rows.shape[1], norm_of(stage.norm), 1
        while self.leaves * leaf_size < self.count:
            self.leaves *= 2
        self.low = np.full((2 * self.leaves, self.width), INFINITY, np.float32)
        self.high = np.full((2 * self.leaves, self.width), -INFINITY, np.float32)
        self.radius = np.zeros(2 * self.leaves, np.float32)
        order = np.zeros(self.count, [("key", "f4"), ("point", "i4")])
        order["point"] = points
        cdef Keyed[::1] items = order
        with nogil:
            self.build(rows, radius, items, 1, 0, self.leaves)
        self.points = order["point"].copy()

    cdef inline int64_t edge(self, int64_t leaf) noexcept nogil:
        """Leaves start at multiples of a run, where they are large enough."""
        cdef int64_t step = RUN if self.count >= 2 * RUN * self.leaves else 1
        return self.count if leaf == self.leaves else leaf * (self.count // step) // self.leaves * step

    cdef void order(self, const float[:, ::1] rows, Keyed[::1] items, int64_t start, int64_t stop) noexcept nogil:
        """Goes on splitting inside a leaf, so that each run has a small box too."""
        cdef int64_t middle = start + (stop - start + RUN) // (2 * RUN) * RUN
        if stop - start > RUN:
            self.split(rows, items, start, middle, stop)
            self.order(rows, items, start, middle)
            self.order(rows, items, middle, stop)

    cdef void split(
        self, const float[:, ::1] rows, Keyed[::1] items, int64_t start, int64_t middle, int64_t stop
    ) noexcept nogil:
        cdef int64_t at, k = self.widest(rows, items, start, stop)
        for at in range(start, stop):
            items[at].key = rows[items[at].point, k]
        self.visits += select(&items[0], start, stop - 1, middle)

    cdef int64_t widest(self, const float[:, ::1] rows, Keyed[::1] items, int64_t start, int64_t stop) noexcept nogil:
        """The coordinate in which a sample of these points varies most."""
        cdef int64_t k, at, best = 0, step = max((stop - start) // 32, 1), last = stop - step
        cdef double spread, gap, most = 0
        for k in range(min(self.width, 32) if self.width > 1 else 0):
            spread, at = 0, start
            while at < last:
                gap = rows[items[at].point, k] - rows[items[start + last - at].point, k]
                spread += gap * gap
                at += step
            if spread > most:
                best, most = k, spread
        return best

    cdef void build(
        self, const float[:, ::1] rows, const float[::1] radius, Keyed[::1] items,
        int64_t node, int64_t first, int64_t n
    ) noexcept nogil:
        cdef int64_t at, k, start = self.edge(first), stop = self.edge(first + n)
        if n == 1:
            for at in range(start, stop):
                self.radius[node] = max(self.radius[node], radius[items[at].point])
                for k in range(self.width):
                    self.low[node, k] = min(self.low[node, k], rows[items[at].point, k])
                    self.high[node, k] = max(self.high[node, k], rows[items[at].point, k])
            if self.width > 1:
                self.order(rows, items, start, stop)
            return
        self.split(rows, items, start, self.edge(first + n // 2), stop)
        self.build(rows, radius, items, 2 * node, first, n // 2)
        self.build(rows, radius, items, 2 * node + 1, first + n // 2, n // 2)
        self.radius[node] = max(self.radius[2 * node], self.radius[2 * node + 1])
        for k in range(self.width):
            self.low[node, k] = min(self.low[2 * node, k], self.low[2 * node + 1, k])
            self.high[node, k] = max(self.high[2 * node, k], self.high[2 * node + 1, k])

    cdef bint near(self, int64_t mine, BoxTree other, int64_t theirs) noexcept nogil:
        cdef int64_t k
        cdef float gap, total = 0, radius = self.radius[mine] + other.radius[theirs]
        for k in range(self.width):
            gap = max(self.low[mine, k] - other.high[theirs, k], other.low[theirs, k] - self.high[mine, k], 0)
            total = total + gap * gap if self.norm == BJ_L2 else total + gap if self.norm == BJ_L1 else max(total, gap)
        return total <= (radius * radius if self.norm == BJ_L2 else radius)

    cdef void mark(
        self, int64_t leaf, BoxTree other, int64_t node, int64_t first, int64_t n, Runs *runs
    ) noexcept nogil:
        if (other is self and first + n <= leaf) or not self.near(self.leaves + leaf, other, node):
            return
        if n > 1:
            self.mark(leaf, other, 2 * node, first, n // 2, runs)
            self.mark(leaf, other, 2 * node + 1, first + n // 2, n // 2, runs)
        elif runs.count and runs.edges[2 * runs.count - 1] == other.edge(first):
            runs.edges[2 * runs.count - 1] = other.edge(first + 1)
        else:
            runs.edges[2 * runs.count], runs.edges[2 * runs.count + 1] = other.edge(first), other.edge(first + 1)
            runs.count += 1

    def pair_ranges(self, BoxTree other, int64_t first, int64_t stop):
        cdef int64_t leaf, run, count = 0, shift = 0 if other is self else self.count
        cdef int32_t[::1] edges = np.empty(2 * other.leaves, np.int32)
        cdef Runs runs = Runs(&edges[0], 0)
        result = np.empty(((stop - first) * (other.leaves // 2 + 1), 4), np.int32)
        cdef int32_t[:, ::1] out = result
        with nogil:
            for leaf in range(first, stop):
                runs.count = 0
                self.mark(leaf, other, 1, 0, other.leaves, &runs)
                for run in range(runs.count):
                    out[count, 0], out[count, 1] = self.edge(leaf), self.edge(leaf + 1)
                    out[count, 2], out[count, 3] = shift + edges[2 * run], shift + edges[2 * run + 1]
                    count += 1
        return result[:count]


cdef struct Runs:
    int32_t *edges
    int64_t count


cdef inline int32_t compress(int32_t[::1] parents, int32_t point) noexcept nogil:
    while parents[point] != point:
        parents[point] = parents[parents[point]]
        point = parents[point]
    return point


def link(int32_t[::1] parents, const int32_t[::1] left, const int32_t[::1] right):
    # Holds the GIL, which makes it the forest's only writer.
    cdef int64_t pair
    cdef int32_t a, b
    result = np.empty(left.shape[0], np.uint8)
    cdef uint8_t[::1] out = result
    for pair in range(left.shape[0]):
        a, b = compress(parents, left[pair]), compress(parents, right[pair])
        parents[max(a, b)] = min(a, b)
        out[pair] = a != b
    return result.view(bool)


def connected(const int32_t[::1] parents, const int32_t[::1] left, const int32_t[::1] right):
    cdef int64_t pair
    result = np.empty(left.shape[0], np.uint8)
    cdef uint8_t[::1] out = result
    with nogil:
        for pair in range(left.shape[0]):
            out[pair] = bj_root(&parents[0], left[pair]) == bj_root(&parents[0], right[pair])
    return result.view(bool)


def flatten(int32_t[::1] parents):
    cdef int64_t point
    for point in range(parents.shape[0]):
        parents[point] = parents[parents[point]]


def drop_in_order(uint8_t[::1] dropped, const int32_t[::1] earlier, const int32_t[::1] later):
    cdef int64_t pair
    result = np.zeros(earlier.shape[0], np.uint8)
    cdef uint8_t[::1] out = result
    with nogil:
        for pair in range(earlier.shape[0]):
            if not dropped[earlier[pair]] and not dropped[later[pair]]:
                dropped[later[pair]] = out[pair] = 1
    return result.view(bool)
