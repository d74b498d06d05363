# The declarations of kernels.h, and helpers that all modules share.

from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t

cdef extern from "kernels.h" nogil:
    enum:
        BJ_UINT8
        BJ_FLOAT32
        BJ_FLOAT64
        BJ_BITS
        BJ_L2
        BJ_SHORT_L2
        BJ_L1
        BJ_MAX
        BJ_COSINE
        BJ_PATCH_ROWS
        BJ_PATCH_COLUMNS
        BJ_QUANTUM
        BJ_RUN
        BJ_ANGLE_BINS
        BJ_MOST_ALLOWED
        BJ_MOST_DIRECTIONS
        BJ_SWEEP_CAPACITY
        BJ_MOST_FOUND
        BJ_MOST_READ
        BJ_OUT_OF_RANGE

    const uint64_t BJ_GOLDEN

    ctypedef struct Matrix:
        const void *values
        int64_t width
        int type

    ctypedef struct Stage:
        const void *rows
        const float *radius
        int64_t radius_step
        int64_t width
        int norm

    ctypedef struct Scan:
        Stage head
        Stage rest
        const uint64_t *entries
        int64_t entry_count
        const int32_t *pair_ranges
        int64_t pair_range_count
        const int32_t *parents
        int64_t pair_range
        int64_t patch
        int32_t *left
        int32_t *right
        int64_t count
        int64_t capacity

    ctypedef struct CodeTerms:
        pass

    ctypedef struct RunBounds:
        pass

    ctypedef struct Side:
        const int32_t *points
        const CodeTerms *terms
        const RunBounds *bounds
        int64_t count

    ctypedef struct Sweep:
        Side rows
        Side columns
        const int32_t *firsts
        const int8_t *codes
        int64_t code_width
        const uint16_t *top_directions
        const uint64_t *planes
        int64_t plane_count
        const int32_t *rules
        const int32_t *parents
        int16_t *scratch
        int64_t first_row_run
        int64_t stop_row_run
        int64_t row_run
        int64_t run
        int32_t *left
        int32_t *right
        int64_t count
        int64_t coded

    ctypedef struct Kernels:
        void (*standardize)(Matrix, int64_t, int, const double *, double, float *, float *) noexcept nogil
        void (*quantize)(const float *, const float *, int64_t, int64_t, int16_t *) noexcept nogil
        void (*project16)(const uint32_t *, int64_t, int64_t, const uint32_t *, int64_t, uint32_t *) noexcept nogil
        void (*project64)(const double *, int64_t, int64_t, const double *, int64_t, double *) noexcept nogil
        void (*minhash)(const uint64_t *, int64_t, const uint32_t *, int64_t, uint32_t *) noexcept nogil
        int64_t (*shared_tokens)(const uint64_t *, int64_t, const uint64_t *, int64_t, int64_t) noexcept nogil
        void (*scan)(Scan *) noexcept nogil
        void (*passes)(const Stage *, const int32_t *, const int32_t *, int64_t, uint8_t *) noexcept nogil
        void (*vector_scores)(Matrix, int, const int32_t *, const int32_t *, int64_t, double *) noexcept nogil
        void (*bit_overlaps)(Matrix, const int32_t *, const int32_t *, int64_t, int64_t *) noexcept nogil
        void (*encode)(const float *, const float *, int64_t, int64_t, int8_t *, CodeTerms *) noexcept nogil
        void (*find_top_directions)(
            const int32_t *, int64_t, int64_t, float, float, int64_t, uint64_t *, uint16_t *
        ) noexcept nogil
        void (*slice)(const uint64_t *, int64_t, const int32_t *, int64_t, uint64_t *) noexcept nogil
        void (*find_candidates)(Sweep *) noexcept nogil

    const Kernels *bj_kernels(const char *name)
    double bj_frechet(const double *p, int64_t n, const double *q, int64_t m, int64_t width, double radius, int kind)
    int64_t bj_code_width(int64_t width)
    double bj_fold(double value, double center, double limit)
    uint64_t bj_mix(uint64_t x)
    uint64_t bj_chain(uint64_t state, uint64_t value)
    int32_t bj_root(const int32_t *parents, int32_t point)

cdef extern from * nogil:
    int __builtin_ctzll(unsigned long long)
    void __builtin_prefetch(const void *)


cdef inline const Kernels *chosen_kernels() except NULL:
    from beamjoin.kernels import isa
    return <const Kernels *><size_t>isa.table_address()


cdef inline void *data_of(object array, str dtype) except? NULL:
    """The start of a C-contiguous array, which the caller keeps alive."""
    if not array.flags.c_contiguous or array.dtype != dtype:
        raise TypeError(f"expected a C-contiguous array of {dtype}, got {array.dtype}")
    return <void *><size_t>array.__array_interface__["data"][0]


cdef inline Matrix matrix_of(object array) except *:
    cdef Matrix matrix
    matrix.type = BJ_UINT8 if array.itemsize == 1 else BJ_FLOAT32 if array.itemsize == 4 else BJ_FLOAT64
    matrix.values = data_of(array, ("u1", "f4", "f8")[matrix.type])
    matrix.width = array.shape[1]
    return matrix


cdef inline int norm_of(str name) except -1:
    return {
        "bits": BJ_BITS, "l2": BJ_L2, "short-l2": BJ_SHORT_L2, "l1": BJ_L1, "max": BJ_MAX, "cosine": BJ_COSINE
    }[name]


# An entry is a 29-bit bucket, a 3-bit role and a 32-bit point, so that sorting entries groups them.
cdef inline uint64_t entry_of(uint64_t bucket, uint64_t role, uint64_t point) noexcept nogil:
    return bucket << 35 | role << 32 | point
