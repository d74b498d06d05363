/* The cheap tests: on one pair, and on every pair of a patch at once. */
#ifndef BJ_STAGES_H
#define BJ_STAGES_H

#include "simd.h"

/* Entries of a scan, in ascending order, with their points. */
typedef struct {
    int count;
    int32_t entry[BJ_PATCH_COLUMNS], point[BJ_PATCH_COLUMNS];
} Members;

INLINE int64_t stage_bytes(const Stage *stage) { return stage->width * (stage->norm == BJ_BITS ? 8 : 4); }

INLINE const void *stage_row(const Stage *stage, int32_t point) {
    return (const char *)stage->rows + point * stage_bytes(stage);
}

INLINE float radius_of(const Stage *stage, int64_t point) { return stage->radius[point * stage->radius_step]; }

INLINE int differing_bits(const uint64_t *a, const uint64_t *b, int64_t words) {
    int total = 0;
    for (int64_t word = 0; word < words; word++) total += __builtin_popcountll(a[word] ^ b[word]);
    return total;
}

INLINE Floats add_gap(Floats total, Floats gap, int norm) {
    if (norm == BJ_L2) return total + gap * gap;
    if (norm == BJ_L1) return total + floats_abs(gap);
    return floats_max(total, floats_abs(gap));
}

INLINE float add_one_gap(float total, float gap, int norm) {
    return norm == BJ_L2 ? total + gap * gap : norm == BJ_L1 ? total + fabsf(gap) : MAX(total, fabsf(gap));
}

/* Sixteen lanes on every instruction set, so that the same pairs pass. L2 comes back squared. */
INLINE float feature_distance(const float *a, const float *b, int64_t width, int norm) {
    union {
        Floats vector[16 / FLOAT_LANES];
        float lane[16];
    } total = {0};
    int64_t at = 0;
    for (; at + 16 <= width; at += 16) {
        UNROLL for (int v = 0; v < 16 / FLOAT_LANES; v++) {
            Floats gap = ((const Floats *)(a + at))[v] - ((const Floats *)(b + at))[v];
            total.vector[v] = add_gap(total.vector[v], gap, norm);
        }
    }
    UNROLL for (int half = 8; half > 0; half /= 2) {
        UNROLL for (int k = 0; k < half; k++) {
            total.lane[k] = add_one_gap(total.lane[k], total.lane[k + half], norm == BJ_L2 ? BJ_L1 : norm);
        }
    }
    float distance = total.lane[0];
    for (; at < width; at++) distance = add_one_gap(distance, a[at] - b[at], norm);
    return distance;
}

/* The squared L2 distance, in a sum that wraps round. That can only make it smaller. */
INLINE float short_distance(const int16_t *a, const int16_t *b, int64_t width) {
    Words lanes = {0};
    int64_t at = 0;
    for (; at + VECTOR_BYTES / 2 <= width; at += VECTOR_BYTES / 2) {
        Words gap = (Words)((Shorts)*(const Words *)(a + at) - (Shorts)*(const Words *)(b + at));
        lanes += pairs_dot(gap, gap);
    }
    uint32_t total = words_total(lanes);
    for (; at < width; at++) total += (uint32_t)((int16_t)(a[at] - b[at]) * (int16_t)(a[at] - b[at]));
    return (float)(int32_t)total;
}

INLINE int pair_passes(const Stage *stage, int32_t i, int32_t j) {
    if (!stage->width) return 1;
    const void *a = stage_row(stage, i), *b = stage_row(stage, j);
    float radius = radius_of(stage, i) + radius_of(stage, j);
    switch (stage->norm) {
        case BJ_BITS: return differing_bits(a, b, stage->width) <= radius;
        case BJ_L2: return feature_distance(a, b, stage->width, BJ_L2) <= radius * radius;
        case BJ_SHORT_L2: return short_distance(a, b, 2 * stage->width) <= radius * radius;
        case BJ_L1: return feature_distance(a, b, stage->width, BJ_L1) <= radius;
        default: return feature_distance(a, b, stage->width, BJ_MAX) <= radius;
    }
}

static void passes(const Stage *stage, const int32_t *left, const int32_t *right, int64_t count, uint8_t *out) {
    for (int64_t pair = 0; pair < count; pair++) out[pair] = (uint8_t)pair_passes(stage, left[pair], right[pair]);
}

INLINE void emit(Scan *scan, int32_t x, int32_t y) {
    scan->left[scan->count] = x, scan->right[scan->count] = y;
    scan->count += x < y;
}

/* How many rows come before this entry. Later rows pair with no column up to it. */
INLINE int rows_before(const Members *rows, int from, int32_t entry) {
    while (from < rows->count && rows->entry[from] < entry) from++;
    return from;
}

static void pass_one_by_one(Scan *scan, const Members *rows, const Members *columns) {
    for (int b = 0, live = 0; b < columns->count; b++) {
        live = rows_before(rows, live, columns->entry[b]);
        for (int a = 0; a < live; a++) {
            if (pair_passes(&scan->head, rows->point[a], columns->point[b])) {
                emit(scan, rows->entry[a], columns->entry[b]);
            }
        }
    }
}

/* Sketches by the CPU's popcount: for small patches, and for all where there is no byte lookup. */
INLINE void pass_by_popcount(Scan *scan, const Members *rows, const Members *columns, int words) {
    uint64_t sketch[BJ_PATCH_ROWS][BJ_HEAD_WORDS];
    float radius[BJ_PATCH_ROWS], widest = 0;
    const uint64_t *sketches = scan->head.rows;
    for (int a = 0; a < rows->count; a++) {
        memcpy(sketch[a], sketches + (int64_t)rows->point[a] * words, 8 * words);
        radius[a] = radius_of(&scan->head, rows->point[a]);
        widest = MAX(widest, radius[a]);
    }
    for (int b = 0, live = 0; b < columns->count; b++) {
        uint64_t column[BJ_HEAD_WORDS];
        memcpy(column, sketches + (int64_t)columns->point[b] * words, 8 * words);
        float own = radius_of(&scan->head, columns->point[b]);
        int limit = (int)MIN(own + widest, 256.f);
        live = rows_before(rows, live, columns->entry[b]);
        for (int a = 0; a < live; a++) {
            int distance = differing_bits(sketch[a], column, words);
            if (distance <= limit && distance <= radius[a] + own) emit(scan, rows->entry[a], columns->entry[b]);
        }
    }
}

/* A patch is swept four rows by two vectors of columns at a time, which fits the registers. */
enum { SWEEP_ROWS = 4, SWEEP_VECTORS = 2 };

#if HAS_BYTE_LOOKUP

#define BITS4(x) (((x) & 1) + ((x) >> 1 & 1) + ((x) >> 2 & 1) + ((x) >> 3))
#define GAPS4(x, y) BITS4((x) ^ (y)), BITS4((x) ^ (y + 1)), BITS4((x) ^ (y + 2)), BITS4((x) ^ (y + 3))
#define GAPS16(x) GAPS4(x, 0), GAPS4(x, 4), GAPS4(x, 8), GAPS4(x, 12)
#define GAPS64(x) GAPS16(x), GAPS16(x + 1), GAPS16(x + 2), GAPS16(x + 3)
/* NIBBLE_GAPS[16 * x + y] is the number of bits in which nibbles x and y differ. */
static const uint8_t NIBBLE_GAPS[256] __attribute__((aligned(64))) = {GAPS64(0), GAPS64(4), GAPS64(8), GAPS64(12)};

/* Sketches by table lookup. Each column has one byte lane, and a row's nibble picks the table, so four bits of a whole
 * vector of pairs cost one shuffle and one add. */
INLINE void pass_by_lookup(Scan *scan, const Members *rows, const Members *columns, int words) {
    enum { LANES = SWEEP_VECTORS * VECTOR_BYTES, NIBBLES = 16 * BJ_HEAD_WORDS };
    uint64_t tables[BJ_PATCH_ROWS + SWEEP_ROWS][NIBBLES / 8], gathered[BJ_HEAD_WORDS][LANES];
    uint8_t nibbles[NIBBLES][LANES] __attribute__((aligned(64)));
    float radius[BJ_PATCH_ROWS + SWEEP_ROWS];
    const uint64_t *sketches = scan->head.rows;

    for (int a = 0; a < rows->count + SWEEP_ROWS; a++) {
        int64_t point = rows->point[MIN(a, rows->count - 1)];
        for (int word = 0; word < words; word++) {
            tables[a][2 * word] = sketches[point * words + word] << 4 & 0xF0F0F0F0F0F0F0F0u;
            tables[a][2 * word + 1] = sketches[point * words + word] & 0xF0F0F0F0F0F0F0F0u;
        }
        radius[a] = radius_of(&scan->head, point);
    }
    for (int first = 0, live = 0; first < columns->count; first += LANES) {
        int used = MIN(LANES, columns->count - first);
        float widest = 0;
        live = rows_before(rows, live, columns->entry[first + used - 1]);
        for (int lane = 0; lane < LANES; lane++) {
            int64_t point = columns->point[first + MIN(lane, used - 1)];
            for (int word = 0; word < words; word++) gathered[word][lane] = sketches[point * words + word];
            widest = MAX(widest, radius_of(&scan->head, point));
        }
        for (int word = 0; word < words; word++) {
            const uint8_t *bytes = (const uint8_t *)gathered[word];
            for (int lane = 0; lane < LANES; lane++) {
                UNROLL for (int k = 0; k < 8; k++) {
                    nibbles[16 * word + k][lane] = bytes[8 * lane + k] & 15;
                    nibbles[16 * word + 8 + k][lane] = bytes[8 * lane + k] >> 4;
                }
            }
        }
        for (int a = 0; a < live; a += SWEEP_ROWS) {
            Bytes total[SWEEP_ROWS][SWEEP_VECTORS];
            uint64_t hits[SWEEP_ROWS][SWEEP_VECTORS], any = 0;
            UNROLL for (int r = 0; r < SWEEP_ROWS; r++) {
                UNROLL for (int v = 0; v < SWEEP_VECTORS; v++) total[r][v] = (Bytes){0};
            }
            /* A distance of 256 wraps round to 0, which only sends that pair to the check below. */
            _Pragma("GCC unroll 1") for (int k = 0; k < 16 * words; k++) {
                UNROLL for (int r = 0; r < SWEEP_ROWS; r++) {
                    Bytes table = bytes_table(NIBBLE_GAPS + ((const uint8_t *)tables[a + r])[k]);
                    UNROLL for (int v = 0; v < SWEEP_VECTORS; v++) {
                        total[r][v] += bytes_lookup(table, bytes_load(nibbles[k] + v * VECTOR_BYTES));
                    }
                }
            }
            UNROLL for (int r = 0; r < SWEEP_ROWS; r++) {
                Bytes limit = (Bytes){0} + (uint8_t)MIN(radius[a + r] + widest, 255.f);
                UNROLL for (int v = 0; v < SWEEP_VECTORS; v++) any |= hits[r][v] = bytes_at_most(total[r][v], limit);
            }
            if (!any) continue;
            for (int r = 0; r < MIN(SWEEP_ROWS, live - a); r++) {
                for (int v = 0; v < SWEEP_VECTORS; v++) {
                    for (uint64_t mask = hits[r][v] & first_lanes(used - v * VECTOR_BYTES); mask; mask &= mask - 1) {
                        int b = first + v * VECTOR_BYTES + __builtin_ctzll(mask);
                        int64_t i = rows->point[a + r], j = columns->point[b];
                        int distance = differing_bits(sketches + i * words, sketches + j * words, words);
                        if (distance <= radius[a + r] + radius_of(&scan->head, j)) {
                            emit(scan, rows->entry[a + r], columns->entry[b]);
                        }
                    }
                }
            }
        }
    }
}

#endif

INLINE void pass_sketches(Scan *scan, const Members *rows, const Members *columns, int words) {
#if HAS_BYTE_LOOKUP
    if (rows->count >= 24 && columns->count >= VECTOR_BYTES + 8) {
        pass_by_lookup(scan, rows, columns, words);
        return;
    }
#endif
    pass_by_popcount(scan, rows, columns, words);
}

enum { FEATURE_LANES = SWEEP_VECTORS * FLOAT_LANES, BOX_FEATURES = 12 };

/* The leading features of a patch's rows, with one lane for each row. */
typedef struct {
    float features[BOX_FEATURES][BJ_PATCH_ROWS + FLOAT_LANES], radius[BJ_PATCH_ROWS + FLOAT_LANES];
} TurnedRows;

/* Lists the first `live` rows that are in range of the box round some columns. Neighbours in a k-d tree's order make a
 * small box, which most rows miss. The margin lets a row through wherever a sum in another order might. */
INLINE int rows_near_box(const TurnedRows *rows, int live, const float (*columns)[FEATURE_LANES], int64_t width,
                         float widest, int norm, int *near) {
    float low[BOX_FEATURES], high[BOX_FEATURES];
    int count = 0;
    for (int64_t k = 0; k < width; k++) {
        low[k] = high[k] = columns[k][0];
        for (int lane = 1; lane < FEATURE_LANES; lane++) {
            low[k] = MIN(low[k], columns[k][lane]), high[k] = MAX(high[k], columns[k][lane]);
        }
    }
    for (int a = 0; a < live; a += FLOAT_LANES) {
        Floats total = {0}, limit = (*(const Floats *)(rows->radius + a) + widest) * 1.0001f;
        for (int64_t k = 0; k < width; k++) {
            Floats at = *(const Floats *)(rows->features[k] + a);
            total = add_gap(total, floats_max(floats_max(low[k] - at, at - high[k]), (Floats){0}), norm);
        }
        if (norm == BJ_L2) limit *= limit;
        uint64_t mask = floats_at_most(total, limit) & first_lanes(live - a);
        UNROLL for (int lane = 0; lane < FLOAT_LANES; lane++) near[count] = a + lane, count += mask >> lane & 1;
    }
    return count;
}

INLINE float feature_of(const void *row, int64_t k, int norm) {
    return norm == BJ_SHORT_L2 ? ((const int16_t *)row)[k] : ((const float *)row)[k];
}

/* Adds the gaps between a vector of slots and one slot to sums of their own type. */
INLINE Words add_slot_gaps(Words total, Words slots, Slot slot, int norm) {
    Words other = (Words){0} + slot;
    if (norm != BJ_SHORT_L2) return (Words)add_gap((Floats)total, (Floats)slots - (Floats)other, norm);
    Words gap = (Words)((Shorts)slots - (Shorts)other);
    return total + pairs_dot(gap, gap);
}

/* Features, with one lane for each column. */
INLINE void pass_features(Scan *scan, const Members *rows, const Members *columns, int norm) {
    Slot turned[BJ_HEAD_FLOATS][FEATURE_LANES] __attribute__((aligned(64)));
    float leading[BOX_FEATURES][FEATURE_LANES], radius[FEATURE_LANES];
    int near[BJ_PATCH_ROWS + FLOAT_LANES], shorts = norm == BJ_SHORT_L2, box_norm = shorts ? BJ_L2 : norm;
    TurnedRows turned_rows;
    const Stage *head = &scan->head;
    int64_t width = head->width, boxed = MIN(width << shorts, BOX_FEATURES);

    for (int a = 0; a < rows->count + FLOAT_LANES; a++) {
        int32_t point = rows->point[MIN(a, rows->count - 1)];
        for (int64_t k = 0; k < boxed; k++) turned_rows.features[k][a] = feature_of(stage_row(head, point), k, norm);
        turned_rows.radius[a] = radius_of(head, point);
    }
    for (int first = 0, live = 0; first < columns->count; first += FEATURE_LANES) {
        int used = MIN(FEATURE_LANES, columns->count - first);
        float widest = 0;
        live = rows_before(rows, live, columns->entry[first + used - 1]);
        for (int lane = 0; lane < FEATURE_LANES; lane++) {
            int32_t point = columns->point[first + MIN(lane, used - 1)];
            const Slot *slots = (const Slot *)head->rows + point * width;
            if (first + lane + FEATURE_LANES < columns->count) {
                prefetch_bytes(stage_row(head, columns->point[first + lane + FEATURE_LANES]), 4 * width);
            }
            for (int64_t k = 0; k < width; k++) turned[k][lane] = slots[k];
            for (int64_t k = 0; k < boxed; k++) leading[k][lane] = feature_of(slots, k, norm);
            radius[lane] = radius_of(head, point);
            widest = MAX(widest, radius[lane]);
        }
        int count = rows_near_box(&turned_rows, live, leading, boxed, widest, box_norm, near);
        for (int at = 0; at < count; at += SWEEP_ROWS) {
            const Slot *row[SWEEP_ROWS];
            Words total[SWEEP_ROWS][SWEEP_VECTORS];
            uint64_t hits[SWEEP_ROWS], any = 0;
            UNROLL for (int r = 0; r < SWEEP_ROWS; r++) {
                row[r] = (const Slot *)head->rows + rows->point[near[MIN(at + r, count - 1)]] * width;
                UNROLL for (int v = 0; v < SWEEP_VECTORS; v++) total[r][v] = (Words){0};
            }
            for (int64_t k = 0; k < width; k++) {
                UNROLL for (int r = 0; r < SWEEP_ROWS; r++) {
                    UNROLL for (int v = 0; v < SWEEP_VECTORS; v++) {
                        total[r][v] = add_slot_gaps(total[r][v], ((const Words *)turned[k])[v], row[r][k], norm);
                    }
                }
            }
            UNROLL for (int r = 0; r < SWEEP_ROWS; r++) {
                hits[r] = 0;
                UNROLL for (int v = 0; v < SWEEP_VECTORS; v++) {
                    Floats limit = ((const Floats *)radius)[v] + turned_rows.radius[near[MIN(at + r, count - 1)]];
                    Floats sum = shorts ? __builtin_convertvector((Ints)total[r][v], Floats) : (Floats)total[r][v];
                    if (box_norm == BJ_L2) limit *= limit;
                    hits[r] |= floats_at_most(sum, limit) << v * FLOAT_LANES;
                }
                any |= hits[r];
            }
            if (!any) continue;
            for (int r = 0; r < MIN(SWEEP_ROWS, count - at); r++) {
                for (uint64_t mask = hits[r] & first_lanes(used); mask; mask &= mask - 1) {
                    emit(scan, rows->entry[near[at + r]], columns->entry[first + __builtin_ctzll(mask)]);
                }
            }
        }
    }
}

/* Emits the pairs of a patch that pass the head stage. Constant arguments give each case a loop of its own. */
static void pass_head(Scan *scan, const Members *rows, const Members *columns) {
    const Stage *head = &scan->head;
    if (!rows->count || !columns->count) return;
    if (head->norm == BJ_BITS && head->width == 1) pass_sketches(scan, rows, columns, 1);
    else if (head->norm == BJ_BITS && head->width == 2) pass_sketches(scan, rows, columns, 2);
    else if (head->norm == BJ_BITS && head->width == 4) pass_sketches(scan, rows, columns, 4);
    else if (head->norm == BJ_BITS || !head->width || head->width > BJ_HEAD_FLOATS || rows->count < 6) {
        pass_one_by_one(scan, rows, columns);
    } else if (head->norm == BJ_L2) pass_features(scan, rows, columns, BJ_L2);
    else if (head->norm == BJ_SHORT_L2) pass_features(scan, rows, columns, BJ_SHORT_L2);
    else if (head->norm == BJ_L1) pass_features(scan, rows, columns, BJ_L1);
    else pass_features(scan, rows, columns, BJ_MAX);
}

#endif
