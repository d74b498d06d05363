"""The projection filter for vectors: byte codes, top directions, planes of bits, and the sweep over them."""

import numpy as np

from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint16_t, uint64_t

from core cimport (
    BJ_ANGLE_BINS, BJ_MOST_ALLOWED, BJ_MOST_DIRECTIONS, BJ_RUN, BJ_SWEEP_CAPACITY, CodeTerms, Kernels, RunBounds, Side,
    Sweep, bj_code_width, chosen_kernels, data_of
)

RUN, ANGLE_BINS, MOST_ALLOWED = BJ_RUN, BJ_ANGLE_BINS, BJ_MOST_ALLOWED


def code_width(int64_t width):
    return bj_code_width(width)


def aligned(shape, dtype):
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    room = np.empty(size + 64, np.uint8)
    first = -room.__array_interface__["data"][0] % 64
    return room[first : first + size].view(dtype).reshape(shape)


def encode(rows, radius, codes, terms):
    cdef const Kernels *kernels = chosen_kernels()
    cdef int64_t count = len(rows), width = rows.shape[1]
    if codes.shape != (count, bj_code_width(width)) or terms.shape != (count, 3) or len(radius) != count:
        raise ValueError("the codes and the vectors differ in shape")
    cdef float *values = <float *>data_of(rows, "f4")
    cdef float *radii = <float *>data_of(radius, "f4")
    cdef int8_t *out = <int8_t *>data_of(codes, "i1")
    cdef CodeTerms *out_terms = <CodeTerms *>data_of(terms, "f4")
    with nogil:
        kernels.encode(values, radii, count, width, out, out_terms)


def find_top_directions(along, float cutoff, float floor, shorts, top_directions):
    cdef const Kernels *kernels = chosen_kernels()
    cdef int64_t count = len(along), directions = along.shape[1], most = top_directions.shape[1]
    if directions % 64 or not most <= directions <= BJ_MOST_DIRECTIONS:
        raise ValueError(f"cannot find_top_directions {most} of {directions} directions")
    if shorts.shape != (count, directions // 32) or len(top_directions) != count:
        raise ValueError("the top_directions and the projections differ in shape")
    cdef int32_t *values = <int32_t *>data_of(along, "i4")
    cdef uint64_t *out_shorts = <uint64_t *>data_of(shorts, "u8")
    cdef uint16_t *out = <uint16_t *>data_of(top_directions, "u2")
    with nogil:
        kernels.find_top_directions(values, count, directions, cutoff, floor, most, out_shorts, out)


def planes_of(shorts, points):
    cdef const Kernels *kernels = chosen_kernels()
    cdef int64_t count = len(points), words = shorts.shape[1], runs = (count + BJ_RUN - 1) // BJ_RUN
    planes = aligned((runs, 64 * words, BJ_RUN // 64), np.uint64)
    cdef uint64_t *bits = <uint64_t *>data_of(shorts, "u8")
    cdef int32_t *order = <int32_t *>data_of(points, "i4")
    cdef uint64_t *out = <uint64_t *>data_of(planes, "u8")
    with nogil:
        kernels.slice(bits, words, order, count, out)
    return planes


cdef Side side_of(object side) except *:
    cdef Side own
    own.points, own.count = <int32_t *>data_of(side.points, "i4"), len(side.points)
    own.terms, own.bounds = <CodeTerms *>data_of(side.terms, "f4"), <RunBounds *>data_of(side.bounds, "f4")
    return own


def find_candidates(codes, rows, columns, top_directions, planes, rules, firsts, row_runs, parents=None):
    cdef const Kernels *kernels = chosen_kernels()
    cdef Sweep state
    if rules.shape != (BJ_ANGLE_BINS + 1, 2) or rules[:, 0].max() > 4 * len(top_directions):
        raise ValueError("the rules do not fit the top_directions")
    found, scratch = np.empty((2, BJ_SWEEP_CAPACITY), np.int32), np.empty(2 * BJ_RUN * codes.shape[1], np.int16)
    state.rows, state.columns, state.firsts = side_of(rows), side_of(columns), <int32_t *>data_of(firsts, "i4")
    state.codes, state.code_width = <int8_t *>data_of(codes, "i1"), codes.shape[1]
    state.top_directions, state.rules = <uint16_t *>data_of(top_directions, "u8"), <int32_t *>data_of(rules, "i4")
    state.planes, state.plane_count = <uint64_t *>data_of(planes, "u8"), planes.shape[1]
    state.parents = NULL if parents is None else <int32_t *>data_of(parents, "i4")
    state.scratch = <int16_t *>data_of(scratch, "i2")
    state.row_run = state.first_row_run = row_runs.start
    state.stop_row_run, state.run = row_runs.stop, 0
    state.left = <int32_t *>data_of(found, "i4")
    state.right = state.left + BJ_SWEEP_CAPACITY
    while state.run * BJ_RUN < state.columns.count:
        state.coded = 0
        with nogil:
            kernels.find_candidates(&state)
        yield found[0, :state.count].copy(), found[1, :state.count].copy(), state.coded
