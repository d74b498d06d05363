"""Bucket-local distance checks: the scan with its cheap tests, and the exact distances."""

import numpy as np

from beamjoin.errors import InputError

from libc.math cimport ceil
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from core cimport (
    BJ_BITS, BJ_OUT_OF_RANGE, BJ_PATCH_COLUMNS, BJ_PATCH_ROWS, BJ_SHORT_L2, Kernels, Matrix, Scan, Stage,
    __builtin_prefetch, bj_frechet, chosen_kernels, data_of, matrix_of, norm_of
)

cdef int64_t CAPACITY = BJ_PATCH_ROWS * BJ_PATCH_COLUMNS + (1 << 14)


cdef Stage stage_of(object stage) except *:
    if stage is None:
        return Stage(NULL, NULL, 0, 0, BJ_BITS)
    cdef int norm = norm_of(stage.norm)
    cdef void *rows = data_of(stage.rows, "u8" if norm == BJ_BITS else "i2" if norm == BJ_SHORT_L2 else "f4")
    width = (stage.rows.view(np.int32) if norm == BJ_SHORT_L2 else stage.rows).shape[1]
    return Stage(rows, <float *>data_of(stage.radius, "f4"), len(stage.radius) > 1, width, norm)


def scan(head, rest, entries, pair_ranges, parents=None):
    cdef const Kernels *kernels = chosen_kernels()
    cdef Scan state
    found = np.empty((2, CAPACITY), np.int32)
    state.head, state.rest = stage_of(head), stage_of(rest)
    state.entries, state.entry_count = <uint64_t *>data_of(entries, "u8"), entries.size
    state.pair_ranges, state.pair_range_count = <int32_t *>data_of(pair_ranges, "i4"), len(pair_ranges)
    state.parents = NULL if parents is None else <int32_t *>data_of(parents, "i4")
    state.pair_range = state.patch = 0
    state.left = <int32_t *>data_of(found, "i4")
    state.right, state.capacity = state.left + CAPACITY, CAPACITY
    while state.pair_range < state.pair_range_count:
        with nogil:
            kernels.scan(&state)
        yield found[0, :state.count].copy(), found[1, :state.count].copy()


def passes(stage, const int32_t[::1] left, const int32_t[::1] right):
    cdef const Kernels *kernels = chosen_kernels()
    cdef Stage test = stage_of(stage)
    result = np.empty(left.shape[0], np.uint8)
    cdef uint8_t[::1] out = result
    if left.shape[0]:
        with nogil:
            kernels.passes(&test, &left[0], &right[0], left.shape[0], &out[0])
    return result.view(bool)


def vector_scores(values, str measure, const int32_t[::1] left, const int32_t[::1] right):
    cdef const Kernels *kernels = chosen_kernels()
    cdef Matrix matrix = matrix_of(values)
    cdef int norm = norm_of(measure)
    result = np.empty(left.shape[0])
    cdef double[::1] out = result
    if left.shape[0]:
        with nogil:
            kernels.vector_scores(matrix, norm, &left[0], &right[0], left.shape[0], &out[0])
    return result


def bit_overlaps(values, const int32_t[::1] left, const int32_t[::1] right):
    cdef const Kernels *kernels = chosen_kernels()
    cdef Matrix matrix = matrix_of(values)
    result = np.empty(left.shape[0], np.int64)
    cdef int64_t[::1] out = result
    if left.shape[0]:
        with nogil:
            kernels.bit_overlaps(matrix, &left[0], &right[0], left.shape[0], &out[0])
    return result


def set_overlaps(
    const uint64_t[::1] tokens,
    const int64_t[::1] offsets,
    const int32_t[::1] left,
    const int32_t[::1] right,
    double of_sum,
    double of_larger,
):
    cdef const Kernels *kernels = chosen_kernels()
    cdef int64_t pair, a, b, a_end, b_end, needed, count = left.shape[0]
    result = np.empty(count, np.int64)
    cdef int64_t[::1] out = result
    if not tokens.shape[0]:
        return np.zeros(count, np.int64)
    with nogil:
        for pair in range(count):
            if pair + 4 < count:
                __builtin_prefetch(&tokens[0] + offsets[left[pair + 4]])
                __builtin_prefetch(&tokens[0] + offsets[right[pair + 4]])
            a, a_end = offsets[left[pair]], offsets[left[pair] + 1]
            b, b_end = offsets[right[pair]], offsets[right[pair] + 1]
            if left[pair] == right[pair]:
                out[pair] = a_end - a
                continue
            needed = <int64_t>ceil(max(of_sum * (a_end - a + b_end - b), of_larger * max(a_end - a, b_end - b)) - 1e-6)
            out[pair] = kernels.shared_tokens(&tokens[0] + a, a_end - a, &tokens[0] + b, b_end - b, needed)
    return result


def frechet(
    const double[:, ::1] vertices,
    const int64_t[::1] offsets,
    const int32_t[::1] left,
    const int32_t[::1] right,
    double radius,
    bint continuous,
):
    cdef int64_t pair, a, b
    result = np.empty(left.shape[0])
    cdef double[::1] out = result
    with nogil:
        for pair in range(left.shape[0]):
            # In one order, so that rounding does not depend on which curve came first in a bucket.
            a, b = min(left[pair], right[pair]), max(left[pair], right[pair])
            out[pair] = bj_frechet(
                &vertices[offsets[a], 0], offsets[a + 1] - offsets[a],
                &vertices[offsets[b], 0], offsets[b + 1] - offsets[b],
                vertices.shape[1], radius, continuous,
            )
    if (result == <int>BJ_OUT_OF_RANGE).any():
        raise InputError(
            "a curve has a coordinate over 1e40 times the radius (at radius 0, its smallest coordinate), beside which "
            "float64 cannot measure the other gaps; if such a number marks a missing value, leave that vertex out"
        )
    if (result < 0).any():
        raise MemoryError("no memory left for comparing curves")
    return result
