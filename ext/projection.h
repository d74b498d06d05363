/* The projection filter: each row tests a whole run of columns at once, on the directions along which the row lies
 * furthest.
 *
 * A plane holds one bit for each column of a run: whether it falls short of the cutoff along one direction. A pair goes
 * on to the byte codes if the column falls short on few enough of the row's top directions. */
#ifndef BJ_PROJECTION_H
#define BJ_PROJECTION_H

#include "codes.h"

/* One bit for each column of a run, on every instruction set. */
typedef uint64_t Plane __attribute__((vector_size(BJ_RUN / 8), aligned(8), may_alias));
enum { PLANE_WORDS = BJ_RUN / 64, PLANE_BITS = 12 };

/* Lists the projections beyond ±floor. The low bits of each magnitude give way to its plane, so all differ. */
INLINE int list_beyond(const int32_t *along, int64_t directions, float floor, int32_t *keys) {
    int count = 0;
    for (int64_t start = 0; start < directions; start += 64) {
        uint64_t mask = 0;
        UNROLL for (int v = 0; v < 64 / FLOAT_LANES; v++) {
            Floats x = __builtin_convertvector(((const Ints *)(along + start))[v], Floats);
            mask |= floats_at_most((Floats){0} + floor, floats_abs(x)) << v * FLOAT_LANES;
        }
        for (; mask; mask &= mask - 1) {
            int64_t at = start + __builtin_ctzll(mask), x = along[at];
            int64_t size = MIN(x < 0 ? -x : x, INT32_MAX);
            keys[count++] = (int32_t)(size >> PLANE_BITS << PLANE_BITS | (at + (x < 0) * directions));
        }
    }
    return count;
}

/* From projections: the planes in which each point falls short, and its `most` top directions, the furthest first.
 * Plane d is direction d, and plane `directions` + d its opposite.
 * `floor` is a guess that most top directions lie beyond. */
static void find_top_directions(const int32_t *along, int64_t count, int64_t directions, float cutoff, float floor,
                                int64_t most, uint64_t *shorts, uint16_t *top_directions) {
    int32_t keys[BJ_MOST_DIRECTIONS + FLOAT_LANES];
    uint16_t ranked[BJ_MOST_DIRECTIONS];
    for (int64_t point = 0; point < count;
         point++, along += directions, shorts += directions / 32, top_directions += most) {
        for (int64_t word = 0; word < directions / 64; word++) {
            uint64_t ahead = 0, behind = 0;
            UNROLL for (int v = 0; v < 64 / FLOAT_LANES; v++) {
                Floats x = __builtin_convertvector(((const Ints *)(along + 64 * word))[v], Floats);
                ahead |= floats_at_most(x, (Floats){0} + cutoff) << v * FLOAT_LANES;
                behind |= floats_at_most(-x, (Floats){0} + cutoff) << v * FLOAT_LANES;
            }
            shorts[word] = ahead, shorts[directions / 64 + word] = behind;
        }
        int listed = list_beyond(along, directions, floor, keys);
        if (listed < most) listed = list_beyond(along, directions, floor * 0.75f, keys);
        if (listed < most) listed = list_beyond(along, directions, 0, keys);
        *(Ints *)(keys + listed) = (Ints){0};
        for (int first = 0; first < listed; first += FLOAT_LANES) {
            Ints own = *(const Ints *)(keys + first), rank = {0};
            for (int other = 0; other < listed; other++) rank -= own < keys[other];
            for (int lane = 0; lane < MIN(FLOAT_LANES, listed - first); lane++) {
                /* A top direction is its plane's offset in words, which spares the sweep a shift. */
                ranked[rank[lane]] = (uint16_t)((keys[first + lane] & ((1 << PLANE_BITS) - 1)) * PLANE_WORDS);
            }
        }
        memcpy(top_directions, ranked, 2 * most);
    }
}

/* Three of the six rounds that transpose squares of 64 by 64 bits, on eight rows that lie `step` apart. */
INLINE void turn(Plane *rows, int step) {
    Plane held[8];
    UNROLL for (int k = 0; k < 8; k++) held[k] = rows[k * step];
    UNROLL for (int half = 4; half; half /= 2) {
        uint64_t low = UINT64_MAX / (((uint64_t)1 << half * step) + 1);
        UNROLL for (int k = 0; k < 8; k++) {
            if (k & half) continue;
            Plane swapped = (held[k] >> half * step ^ held[k + half]) & low;
            held[k] ^= swapped << half * step, held[k + half] ^= swapped;
        }
    }
    UNROLL for (int k = 0; k < 8; k++) rows[k * step] = held[k];
}

/* Turns the points' bits into planes, run by run. The last point fills up the last run. */
static void slice(const uint64_t *shorts, int64_t words, const int32_t *points, int64_t count, uint64_t *planes) {
    for (int64_t start = 0; start < count; start += BJ_RUN, planes += words * BJ_RUN) {
        const uint64_t *bits[BJ_RUN];
        for (int k = 0; k < BJ_RUN; k++) bits[k] = shorts + points[MIN(start + k, count - 1)] * words;
        for (int64_t word = 0; word < words; word++) {
            Plane *square = (Plane *)planes + 64 * word;
            /* The next run's bits are asked for a few at a time. */
            for (int64_t next = word * BJ_RUN / words; next < (word + 1) * BJ_RUN / words; next++) {
                prefetch_bytes(shorts + points[MIN(start + BJ_RUN + next, count - 1)] * words, 8 * words);
            }
            for (int k = 0; k < 64; k++) {
                square[k] = (Plane){bits[k][word], bits[64 + k][word], bits[128 + k][word], bits[192 + k][word]};
            }
            for (int k = 0; k < 8; k++) turn(square + k, 8);
            for (int k = 0; k < 8; k++) turn(square + 8 * k, 1);
        }
    }
}

/* The rows of a patch that have columns left, and those columns. */
typedef struct {
    int count;
    int32_t row[BJ_RUN + 1];
    Plane out[BJ_RUN + 1]; /* the columns that are ruled out */
} Left;

#if VECTOR_BYTES >= 32
#define IS_FULL(plane) _mm256_testc_si256((__m256i)(plane), _mm256_set1_epi8(-1))
#else
#define IS_FULL(plane) (!~((plane)[0] & (plane)[1] & (plane)[2] & (plane)[3]))
#endif

#define PICKED(k) (*(const Plane *)(planes + at[(k) / 4 * stride + (k) % 4]))
/* A full adder in each bit: adds a and b to sum. */
#define ADD_TWO(carry, sum, a, b) \
    Plane carry##_a = (a), carry##_odd = sum ^ carry##_a, carry##_b = (b); \
    Plane carry = (sum & carry##_a) | (carry##_odd & carry##_b); \
    sum = carry##_odd ^ carry##_b

/* Top directions come four to a word, and a row's words lie `stride` top directions apart. If 2 or more are allowed,
 * words pair up. */
INLINE void sweep(const uint64_t *planes, const uint16_t *top_directions, int64_t stride, int rows, int used,
                  int allowed, Left *left) {
    /* A count of five bits starts so high that it overflows at the first shortfall too many. */
    Plane start[5];
    for (int bit = 0; bit < 5; bit++) start[bit] = (Plane){0} - (uint64_t)((BJ_MOST_ALLOWED - allowed) >> bit & 1);
    int64_t count = 0;
    for (int row = 0; row < rows; row++) {
        const uint16_t *at = top_directions + 4 * row;
        Plane out = {0};
        if (allowed < 2) {
            Plane once = {0};
            _Pragma("GCC unroll 4") for (int done = 0; done < used; done += 4, at += stride) {
                UNROLL for (int k = 0; k < 4; k++) {
                    Plane shortfall = PICKED(k);
                    if (allowed) out |= once & shortfall;
                    else out |= shortfall;
                    once |= shortfall;
                }
            }
        } else {
            Plane ones = start[0], twos = start[1], fours = start[2], eights = start[3], sixteens = start[4];
            for (int done = 0; done < used; done += 8, at += 2 * stride) {
                ADD_TWO(a, ones, PICKED(0), PICKED(1));
                ADD_TWO(b, ones, PICKED(2), PICKED(3));
                ADD_TWO(ab, twos, a, b);
                ADD_TWO(c, ones, PICKED(4), PICKED(5));
                ADD_TWO(d, ones, PICKED(6), PICKED(7));
                ADD_TWO(cd, twos, c, d);
                ADD_TWO(eight, fours, ab, cd);
                Plane sixteen = eights & eight;
                eights ^= eight;
                out |= sixteens & sixteen;
                sixteens |= sixteen;
            }
        }
        left->row[count] = row, left->out[count] = out;
        count += !IS_FULL(out);
    }
    left->count = (int)count;
}

/* Constant arguments give the short rules loops of their own. */
static __attribute__((noinline)) void sweep_by(const int32_t *rule, const uint64_t *planes,
                                               const uint16_t *top_directions,
                                               int64_t stride, int rows, Left *restrict left) {
    int used = rule[0], allowed = rule[1];
    if (allowed == 0 && used == 8) sweep(planes, top_directions, stride, rows, 8, 0, left);
    else if (allowed == 0 && used == 12) sweep(planes, top_directions, stride, rows, 12, 0, left);
    else if (allowed == 0) sweep(planes, top_directions, stride, rows, used, 0, left);
    else if (allowed == 1 && used == 12) sweep(planes, top_directions, stride, rows, 12, 1, left);
    else if (allowed == 1 && used == 16) sweep(planes, top_directions, stride, rows, 16, 1, left);
    else if (allowed == 1) sweep(planes, top_directions, stride, rows, used, 1, left);
    else sweep(planes, top_directions, stride, rows, used, MAX(allowed, 2), left);
}

INLINE int run_length(const Side *side, int64_t run) { return (int)MIN(BJ_RUN, side->count - run * BJ_RUN); }

/* Every pair of a patch by its codes, in one blocked product. */
static void multiply(Sweep *state, int64_t row_run, int64_t run, int64_t *widened, Left *left) {
    int64_t width = state->code_width;
    int rows = run_length(&state->rows, row_run), columns = run_length(&state->columns, run);
    int padded = (columns + 15) / 16 * 16;
    int16_t *panels = state->scratch, *wide = panels + BJ_RUN * width;
    int32_t dots[BJ_ROWS_IN_CACHE * BJ_RUN];
    float scale[BJ_RUN], square[BJ_RUN], radius[BJ_RUN];
    if (*widened != run) widen_panels(state->codes, width, state->columns.points + run * BJ_RUN, columns, panels);
    *widened = run;
    for (int k = 0; k < padded; k++) {
        CodeTerms terms = state->columns.terms[run * BJ_RUN + MIN(k, columns - 1)];
        scale[k] = terms.scale, square[k] = terms.square, radius[k] = terms.radius;
    }
    left->count = 0;
    for (int first = 0; first < rows; first += BJ_ROWS_IN_CACHE) {
        int count = MIN(BJ_ROWS_IN_CACHE, rows - first);
        widen_rows(state->codes, width, state->rows.points + row_run * BJ_RUN + first, count, wide);
        project16((const uint32_t *)wide, count, width / 2, (const uint32_t *)panels, padded, (uint32_t *)dots);
        for (int row = 0; row < count; row++) {
            CodeTerms own = state->rows.terms[row_run * BJ_RUN + first + row];
            uint64_t near[PLANE_WORDS] = {0};
            for (int k = 0; k < padded; k += FLOAT_LANES) {
                Floats dot = __builtin_convertvector(*(const Ints *)(dots + row * padded + k), Floats);
                Floats both = own.radius + *(const Floats *)(radius + k);
                Floats scales = own.scale * 2 * *(const Floats *)(scale + k);
                Floats gap = (own.square + *(const Floats *)(square + k)) - scales * dot;
                near[k / 64] |= floats_at_most(gap, both * both) << k % 64;
            }
            left->row[left->count] = first + row, left->out[left->count] = ~*(const Plane *)near;
            left->count += !IS_FULL(left->out[left->count]);
        }
    }
}

/* Rules out the pairs inside the rows' commonest component, so that a flood of near copies costs little. */
static void drop_connected(const Sweep *state, int64_t row_run, int64_t run, Left *left) {
    int32_t roots[BJ_RUN], commonest = -1, lead = 0;
    uint64_t under[PLANE_WORDS] = {0};
    for (int k = 0; k < left->count; k++) {
        roots[k] = bj_root(state->parents, state->rows.points[row_run * BJ_RUN + left->row[k]]);
        if (!lead) commonest = roots[k];
        lead += roots[k] == commonest ? 1 : -1;
    }
    if (lead < 8) return;
    for (int k = 0; k < run_length(&state->columns, run); k++) {
        int32_t root = bj_root(state->parents, state->columns.points[run * BJ_RUN + k]);
        under[k / 64] |= (uint64_t)(root == commonest) << k % 64;
    }
    for (int k = 0; k < left->count; k++) {
        if (roots[k] == commonest) left->out[k] |= *(const Plane *)under;
    }
}

/* Adds the pairs that are left to the output, as positions in the two sides. No branch depends on a single bit. */
static void list_pairs(Sweep *state, int64_t row_run, int64_t run, const Left *left) {
    uint64_t bits[BJ_RUN * PLANE_WORDS + 1], real[PLANE_WORDS];
    int32_t places[BJ_RUN * PLANE_WORDS + 1], *restrict ours = state->left, *restrict theirs = state->right;
    int64_t words = 0, count = state->count;
    const int32_t *firsts = state->firsts + row_run * BJ_RUN;
    int diagonal = firsts[run_length(&state->rows, row_run) - 1] > run * BJ_RUN;
    for (int k = 0; k < PLANE_WORDS; k++) real[k] = first_lanes(run_length(&state->columns, run) - 64 * k);
    for (int k = 0; k < left->count; k++) {
        UNROLL for (int word = 0; word < PLANE_WORDS; word++) {
            uint64_t alive = ~left->out[k][word] & real[word];
            if (diagonal) alive &= ~first_lanes((int)(firsts[left->row[k]] - run * BJ_RUN - 64 * word));
            bits[words] = alive, places[words] = left->row[k] * BJ_RUN + 64 * word;
            words += alive != 0;
        }
    }
    while (words) {
        int64_t kept = 0;
        for (int64_t k = 0; k < words; k++, count++) {
            uint64_t alive = bits[k];
            uint32_t place = (uint32_t)places[k];
            ours[count] = (int32_t)(row_run * BJ_RUN + place / BJ_RUN);
            theirs[count] = (int32_t)(run * BJ_RUN + place % BJ_RUN + __builtin_ctzll(alive));
            bits[kept] = alive &= alive - 1, places[kept] = (int32_t)place;
            kept += alive != 0;
        }
        words = kept;
    }
    state->count = count;
}

/* Keeps the listed pairs from `from` on whose codes are near and that are not connected, and names their points. */
static __attribute__((noinline)) void check_codes(Sweep *state, int64_t from, int scattered) {
    enum { BATCH = 512, AHEAD = 12 };
    const Side rows = state->rows, columns = state->columns;
    const int8_t *a[BATCH + AHEAD + 4], *b[BATCH + AHEAD + 4];
    int32_t dots[BATCH + 4], *ours = state->left, *theirs = state->right;
    int64_t width = state->code_width, kept = from, stop = state->count;
    if (state->parents) {
        for (int64_t at = stop = from; at < state->count; at++) {
            int32_t x = ours[stop] = ours[at], y = theirs[stop] = theirs[at];
            stop += bj_root(state->parents, rows.points[x]) != bj_root(state->parents, columns.points[y]);
        }
    }
    /* Short loops, with the verdicts in a mask, since in one loop each pair would wait for the verdict on the last. */
    for (int64_t start = from; start < stop; start += BATCH) {
        int count = (int)MIN(BATCH, stop - start);
        for (int k = 0; k < count + AHEAD + 4; k++) {
            int64_t at = MIN(start + k, stop - 1);
            a[k] = state->codes + rows.points[ours[at]] * width;
            b[k] = state->codes + columns.points[theirs[at]] * width;
        }
        for (int k = 0; k < count; k += 4) {
            for (int64_t at = 0; scattered && at < width; at += 64) {
                UNROLL for (int next = k + AHEAD; next < k + AHEAD + 4; next++) {
                    __builtin_prefetch(a[next] + at), __builtin_prefetch(b[next] + at);
                }
            }
            four_dots(a + k, b + k, width, dots + k);
        }
        for (int first = 0; first < count; first += 64) {
            const int32_t *x = ours + start + first, *y = theirs + start + first;
            uint64_t near = 0;
            for (int k = MIN(64, count - first) - 1; k >= 0; k--) {
                near = 2 * near + codes_pass(rows.terms[x[k]], columns.terms[y[k]], dots[first + k]);
            }
            for (; near; near &= near - 1, kept++) {
                int32_t row = x[__builtin_ctzll(near)], column = y[__builtin_ctzll(near)];
                ours[kept] = rows.points[row], theirs[kept] = columns.points[column];
            }
        }
    }
    state->coded += stop - from;
    state->count = kept;
}

/* The rule for the widest angle that a near pair of these two runs can have. NULL if their lengths allow none. */
INLINE const int32_t *rule_for(const Sweep *state, RunBounds a, RunBounds b) {
    double radius = (double)a.radius + b.radius;
    double gap = MAX(MAX((double)a.shortest - b.longest, (double)b.shortest - a.longest), 0);
    if (gap > radius) return NULL;
    double angle_bin = ceil(BJ_ANGLE_BINS * sqrt((radius * radius - gap * gap) / (2.0 * a.shortest * b.shortest)));
    return state->rules + 2 * (angle_bin < BJ_ANGLE_BINS ? (int)angle_bin : BJ_ANGLE_BINS);
}

/* Goes on from (run, row_run) until the output is worth handing over, or its caller should look for Ctrl-C. */
static void find_candidates(Sweep *state) {
    Left left;
    int64_t checked = 0, patches = 0, work = 0, widened = -1;
    state->count = 0;
    for (; state->run * BJ_RUN < state->columns.count; state->run++, state->row_run = state->first_row_run) {
        int64_t run = state->run;
        const uint64_t *planes = state->planes + run * state->plane_count * PLANE_WORDS;
        for (; state->row_run < state->stop_row_run; state->row_run++) {
            int64_t row_run = state->row_run;
            if (state->firsts[row_run * BJ_RUN] >= MIN((run + 1) * BJ_RUN, state->columns.count)) break;
            if (state->count - checked >= 1024) {
                check_codes(state, checked, patches > 1);
                checked = state->count, patches = 0;
            }
            if (checked >= BJ_SWEEP_BATCH || work > 1 << 17) goto done;
            const int32_t *rule = rule_for(state, state->rows.bounds[row_run], state->columns.bounds[run]);
            if (!rule) continue;
            if (rule[0]) {
                const uint16_t *top_directions = state->top_directions + 4 * row_run * BJ_RUN;
                sweep_by(rule, planes, top_directions, 4 * state->rows.count, run_length(&state->rows, row_run), &left);
            } else {
                multiply(state, row_run, run, &widened, &left);
            }
            if (state->parents) drop_connected(state, row_run, run, &left);
            int64_t before = state->count;
            list_pairs(state, row_run, run, &left);
            work += (rule[0] ? rule[0] : 4 * state->code_width) + (state->count - before) / 16, patches++;
        }
    }
done:
    check_codes(state, checked, 1);
}

#endif
