/* The C kernels' interface. variant.c fills one Kernels table for each instruction set, and all give the same bits. */
#ifndef BJ_KERNELS_H
#define BJ_KERNELS_H

#include <math.h>
#include <stdint.h>

enum { BJ_UINT8, BJ_FLOAT32, BJ_FLOAT64 };
enum { BJ_BITS, BJ_L2, BJ_L1, BJ_MAX, BJ_COSINE, BJ_SHORT_L2 };

/* A scan works through a pair range in patches of this many rows and columns, so one patch bounds its candidates. */
enum { BJ_PATCH_ROWS = 256, BJ_PATCH_COLUMNS = 1024 };
/* The widest head stage, in 64-bit words and in floats or pairs. */
enum { BJ_HEAD_WORDS = 4, BJ_HEAD_FLOATS = 64 };
/* The length of a quantised row, and the rows that a product keeps in the cache. */
enum { BJ_QUANTUM = 32000, BJ_ROWS_IN_CACHE = 48 };
/* The projection filter takes points in runs of this many, has so many angle bins up to a right angle, and counts so
 * far. */
enum { BJ_RUN = 256, BJ_ANGLE_BINS = 96, BJ_MOST_ALLOWED = 31, BJ_MOST_DIRECTIONS = 2048 };
/* It returns once it has so many candidates. One patch and what waits for its codes come on top. */
enum { BJ_SWEEP_BATCH = 1 << 15, BJ_SWEEP_CAPACITY = BJ_SWEEP_BATCH + 1024 + BJ_RUN * BJ_RUN };

/* A look-up in an index returns once it has found so many candidates, or has read so many entries. */
enum { BJ_MOST_FOUND = 1 << 16, BJ_MOST_READ = 1 << 24 };
/* 2^64 over the golden ratio: an odd number whose multiples spread evenly. */
#define BJ_GOLDEN UINT64_C(0x9E3779B97F4A7C15)

typedef struct {
    const void *values;
    int64_t width;
    int type;
} Matrix;

/* A cheap test: points i and j pass when their rows are within radius[i] + radius[j]. Width 0 passes every pair. */
typedef struct {
    const void *rows; /* uint64 words under BJ_BITS, pairs of int16 under BJ_SHORT_L2, else floats */
    const float *radius;
    int64_t radius_step; /* 0 where all points have one radius */
    int64_t width;
    int norm;
} Stage;

typedef struct {
    Stage head, rest;
    const uint64_t *entries; /* the low 32 bits name a point */
    int64_t entry_count;
    const int32_t *pair_ranges; /* rows (a0, a1, b0, b1): pairs of entries x in [a0, a1), y in [b0, b1) with x < y */
    int64_t pair_range_count;
    const int32_t *parents; /* a union-find forest whose connected pairs are skipped, or NULL */
    int64_t pair_range, patch;    /* where to go on */
    int32_t *left, *right;  /* the entries of the candidates */
    int64_t count, capacity;
} Scan;

/* A point is about `scale` times its code. Codes pass when they are within the sum of their radii. */
typedef struct {
    float scale, square, radius;
} CodeTerms;

/* The range of lengths in a run, and its widest radius. */
typedef struct {
    float shortest, longest, radius;
} RunBounds;

typedef struct {
    const int32_t *points;
    const CodeTerms *terms; /* in the order of `points` */
    const RunBounds *bounds;
    int64_t count;
} Side;

typedef struct {
    Side rows, columns;
    const int32_t *firsts; /* the first column that each row meets, ascending */
    const int8_t *codes;
    int64_t code_width;
    const uint16_t *top_directions;  /* (words, rows, 4) */
    const uint64_t *planes; /* (runs of columns, plane_count, BJ_RUN / 64) */
    int64_t plane_count;
    const int32_t *rules; /* by angle bin: top directions to use (0: multiply the codes); shortfalls allowed */
    const int32_t *parents;
    int16_t *scratch; /* 2 * BJ_RUN * code_width */
    int64_t first_row_run, stop_row_run;
    int64_t row_run, run;  /* where to go on */
    int32_t *left, *right; /* the points of the candidates */
    int64_t count, coded;  /* `coded` counts the pairs whose codes were compared one by one */
} Sweep;

typedef struct {
    void (*standardize)(Matrix, int64_t count, int unit, const double *center, double scale, float *out, float *norms);
    void (*quantize)(const float *rows, const float *norms, int64_t count, int64_t width, int16_t *out);
    void (*project16)(const uint32_t *rows, int64_t count, int64_t width, const uint32_t *panels, int64_t columns,
                      uint32_t *out);
    void (*project64)(const double *rows, int64_t count, int64_t width, const double *panels, int64_t columns,
                      double *out);
    void (*minhash)(const uint64_t *tokens, int64_t count, const uint32_t *seeds, int64_t hashes, uint32_t *out);
    int64_t (*shared_tokens)(const uint64_t *a, int64_t a_count, const uint64_t *b, int64_t b_count, int64_t needed);
    void (*scan)(Scan *);
    void (*passes)(const Stage *, const int32_t *left, const int32_t *right, int64_t count, uint8_t *out);
    void (*vector_scores)(Matrix, int measure, const int32_t *left, const int32_t *right, int64_t count, double *out);
    void (*bit_overlaps)(Matrix, const int32_t *left, const int32_t *right, int64_t count, int64_t *out);
    void (*encode)(const float *rows, const float *radius, int64_t count, int64_t width, int8_t *codes, CodeTerms *);
    void (*find_top_directions)(const int32_t *along, int64_t count, int64_t directions, float cutoff, float floor,
                                int64_t most, uint64_t *shorts, uint16_t *top_directions);
    void (*slice)(const uint64_t *shorts, int64_t words, const int32_t *points, int64_t count, uint64_t *planes);
    void (*find_candidates)(Sweep *);
} Kernels;

/* The table for "scalar", "avx2" or "avx512", or NULL where this CPU or its operating system lacks it. */
const Kernels *bj_kernels(const char *name);

/* The distance between two curves where it is at most the radius, else infinity; or one of these faults. */
enum { BJ_OUT_OF_MEMORY = -1, BJ_OUT_OF_RANGE = -2 };
double bj_frechet(const double *p, int64_t n, const double *q, int64_t m, int64_t width, double radius, int continuous);

static inline int64_t bj_code_width(int64_t width) { return (width + 31) / 32 * 32; }

/* value - center, reflected back and forth between ±limit. That brings no two values further apart, and the
 * remainders are exact, so a value far away keeps its last digits. */
static inline double bj_fold(double value, double center, double limit) {
    double gap = value - center;
    if (fabs(gap) <= limit) return gap;
    gap = remainder(fmod(value, 4 * limit) - fmod(center, 4 * limit), 4 * limit);
    return fabs(gap) <= limit ? gap : copysign(2 * limit, gap) - gap;
}

static inline uint64_t bj_mix(uint64_t x) {
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9u;
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBu;
    return x ^ (x >> 31);
}

/* Adds one value to a running hash, which bj_mix then finishes. */
static inline uint64_t bj_chain(uint64_t hash, uint64_t value) {
    hash = (hash ^ value) * BJ_GOLDEN;
    return hash ^ (hash >> 29);
}

/* Another thread may be linking meanwhile. Any parent that it ever wrote is an ancestor, so a stale one is safe. */
static inline int32_t bj_root(const int32_t *parents, int32_t point) {
    for (;;) {
        int32_t parent = __atomic_load_n(parents + point, __ATOMIC_RELAXED);
        if (parent == point) return point;
        point = parent;
    }
}

#endif
