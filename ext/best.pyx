"""Choosing among pairs by their rank: each row's best, and the greedy pass.

A pair's cost is its distance, or minus its similarity. Pairs rank by cost, then by left row, then by right row.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.stdlib cimport calloc, free, realloc

from core cimport BJ_GOLDEN

cdef extern from * nogil:
    void __builtin_prefetch(const void *address)

cdef enum:
    AHEAD = 16  # a heap is asked for so many pairs before its turn
    SHORT = 12  # so few pairs are sorted by insertion


cdef packed struct Partner:
    double cost
    int32_t point


cdef struct Heap:
    Partner worst  # a copy of the root, so that most pairs are turned down with one read
    int32_t count, room
    Partner *partners  # not needed where each point keeps one


cdef inline bint is_worse(Partner a, Partner b) noexcept nogil:
    return a.cost > b.cost or (a.cost == b.cost and a.point > b.point)


cdef inline void sink(Partner *partners, int64_t count, Partner new) noexcept nogil:
    """Puts a partner in the place of the root, which is the worst."""
    cdef int64_t at = 0, child = 1
    while child < count:
        child += child + 1 < count and is_worse(partners[child + 1], partners[child])
        if not is_worse(partners[child], new):
            break
        partners[at], at, child = partners[child], child, 2 * child + 1
    partners[at] = new


cdef inline bint offer(Heap *heap, int32_t top, Partner new) noexcept nogil:
    """False if memory ran out."""
    cdef int64_t at = heap.count, room
    cdef Partner *grown
    if at == top and not is_worse(heap.worst, new):
        return True
    if top == 1:
        heap.worst, heap.count = new, 1
        return True
    if at == top:
        sink(heap.partners, top, new)
    else:
        if at == heap.room:
            room = min(2 * at + 2, top)
            grown = <Partner *> realloc(heap.partners, room * sizeof(Partner))
            if grown == NULL:
                return False
            heap.partners, heap.room = grown, room
        while at and is_worse(new, heap.partners[(at - 1) // 2]):
            heap.partners[at], at = heap.partners[(at - 1) // 2], (at - 1) // 2
        heap.partners[at] = new
        heap.count += 1
    heap.worst = heap.partners[0]
    return True


cdef class Heaps:
    cdef Heap *heaps
    cdef int64_t points
    cdef int32_t top

    def __cinit__(self, int64_t points, int32_t top):
        self.heaps = <Heap *> calloc(points + 1, sizeof(Heap))
        if self.heaps == NULL:
            raise MemoryError
        self.points, self.top = points, top

    def __dealloc__(self):
        cdef int64_t point
        for point in range(self.points):
            free(self.heaps[point].partners)
        free(self.heaps)

    def add(self, const int32_t[::1] left, const int32_t[::1] right, const double[::1] costs):
        cdef int64_t pair
        cdef bint fits = True
        with nogil:
            for pair in range(left.shape[0]):
                __builtin_prefetch(&self.heaps[left[min(pair + AHEAD, left.shape[0] - 1)]])
                fits &= offer(&self.heaps[left[pair]], self.top, Partner(costs[pair], right[pair]))
        if not fits:
            raise MemoryError

    def drain(self):
        cdef int64_t point, at = 0, count = 0, position
        cdef Heap *heap
        cdef Partner *partners
        for point in range(self.points):
            count += self.heaps[point].count
        result = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count)
        cdef int32_t[::1] left = result[0], right = result[1]
        cdef double[::1] costs = result[2]
        with nogil:
            for point in range(self.points):
                heap = &self.heaps[point]
                partners = &heap.worst if self.top == 1 else heap.partners
                for position in range(heap.count - 1, -1, -1):
                    left[at + position] = point
                    right[at + position], costs[at + position] = partners[0].point, partners[0].cost
                    sink(partners, position, partners[position])
                at += heap.count
                free(heap.partners)
                heap.count, heap.room, heap.partners = 0, 0, NULL
        return result


cdef struct Pair:
    double cost
    int64_t left, right, position


cdef inline bint precedes(const Pair *a, const Pair *b) noexcept nogil:
    if a.cost != b.cost:
        return a.cost < b.cost
    return a.left < b.left if a.left != b.left else a.right < b.right


cdef int64_t split(Pair *pairs, int64_t count) noexcept nogil:
    """Hoare's partition of two or more pairs. Returns how many come first, which is neither none nor all."""
    # A pivot from a hashed position is slow on no order that real pairs come in.
    cdef uint64_t drawn = <uint64_t> (count + pairs[0].position) * BJ_GOLDEN >> 20
    cdef int64_t a = -1, b = count, chosen = drawn % <uint64_t> count
    cdef Pair pivot = pairs[chosen]
    pairs[0], pairs[chosen] = pivot, pairs[0]
    while True:
        a, b = a + 1, b - 1
        while precedes(&pairs[a], &pivot):
            a += 1
        while precedes(&pivot, &pairs[b]):
            b -= 1
        if a >= b:
            return b + 1
        pairs[a], pairs[b] = pairs[b], pairs[a]


cdef void sort(Pair *pairs, int64_t count, int64_t wanted) noexcept nogil:
    """Puts at least the first `wanted` in their places."""
    cdef int64_t first, at, to
    cdef Pair moved
    while count > SHORT:
        first = split(pairs, count)
        sort(pairs, first, wanted)
        if first >= wanted:
            return
        pairs, count, wanted = pairs + first, count - first, wanted - first
    for at in range(1, count):
        moved, to = pairs[at], at
        while to and precedes(&moved, &pairs[to - 1]):
            pairs[to], to = pairs[to - 1], to - 1
        pairs[to] = moved


cdef Pair[::1] new_pairs(int64_t count):
    return np.empty(count + 1, [("cost", "f8"), ("left", "i8"), ("right", "i8"), ("position", "i8")])


def best_first(const int64_t[::1] left, const int64_t[::1] right, const double[::1] costs, int64_t rows, int64_t top):
    cdef int64_t pair, row, start = 0, kept = 0, count = left.shape[0]
    cdef int64_t[::1] ends = np.zeros(rows + 1, np.int64)
    cdef Pair[::1] pairs = new_pairs(count)
    result = np.empty(count, np.int64)
    cdef int64_t[::1] out = result
    with nogil:
        for pair in range(count):
            ends[left[pair] + 1] += 1
        for row in range(rows):
            ends[row + 1] += ends[row]
        for pair in range(count):
            pairs[ends[left[pair]]] = Pair(costs[pair], left[pair], right[pair], pair)
            ends[left[pair]] += 1
        for row in range(rows):
            sort(&pairs[start], ends[row] - start, top)
            for pair in range(start, start + min(ends[row] - start, top)):
                out[kept] = pairs[pair].position
                kept += 1
            start = ends[row]
    return result[:kept]


cdef inline bint are_free(const uint8_t *taken, int64_t left, int64_t right) noexcept nogil:
    return not (taken[left >> 3] >> (left & 7) | taken[right >> 3] >> (right & 7)) & 1


cdef int64_t walk_some(Pair *pairs, int64_t count, uint8_t *taken, int64_t *out) noexcept nogil:
    """Quicksort that walks the better part first, and so drops most of the other without sorting it."""
    cdef int64_t first, at, rest, kept = 0
    while count > SHORT:
        first, rest = split(pairs, count), 0
        kept += walk_some(pairs, first, taken, out + kept)
        for at in range(first, count):
            pairs[rest] = pairs[at]
            rest += are_free(taken, pairs[at].left, pairs[at].right)
        count = rest
    sort(pairs, count, count)
    for at in range(count):
        if are_free(taken, pairs[at].left, pairs[at].right):
            taken[pairs[at].left >> 3] |= 1 << (pairs[at].left & 7)
            taken[pairs[at].right >> 3] |= 1 << (pairs[at].right & 7)
            out[kept] = pairs[at].position
            kept += 1
    return kept


def greedy_pass(const int64_t[::1] left, const int64_t[::1] right, const double[::1] costs, uint8_t[::1] taken):
    cdef int64_t pair, kept, count = left.shape[0]
    cdef Pair[::1] pairs = new_pairs(count)
    result = np.empty(count + 1, np.int64)
    cdef int64_t[::1] out = result
    with nogil:
        for pair in range(count):
            pairs[pair] = Pair(costs[pair], left[pair], right[pair], pair)
        kept = walk_some(&pairs[0], count, &taken[0], &out[0])
    return result[:kept]


def both_free(const int64_t[::1] left, const int64_t[::1] right, const uint8_t[::1] taken):
    cdef int64_t pair
    result = np.empty(left.shape[0], np.uint8)
    cdef uint8_t[::1] out = result
    with nogil:
        for pair in range(left.shape[0]):
            out[pair] = are_free(&taken[0], left[pair], right[pair])
    return result.view(bool)
