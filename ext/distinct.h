/* Sorts hashes and drops their repeats, in linear time because they are uniform.
 *
 * They are dealt by their top bits into about two cells for each hash. That leaves nearly each within two places
 * of its own, which one pass without branches mends. */
#ifndef BJ_DISTINCT_H
#define BJ_DISTINCT_H

#include "mixing.h"

/* More hashes than BJ_CACHED are first dealt into parts that fit the cache. */
enum { BJ_CACHED = 1 << 14, BJ_PART = 1 << 11, BJ_PART_BITS = 9, BJ_CELL_BITS = 15, BJ_CELLS = 1 << BJ_CELL_BITS };

/* The binary logarithm, rounded down, but from 2 up to `most`. */
static inline int bits_for(int64_t count, int most) {
    int bits = 63 - __builtin_clzll(count | 4);
    return bits < most ? bits : most;
}

/* Replaces each of some counts, a multiple of four, by the sum of those before it. */
static inline void bj_add_up(uint32_t *counts, int64_t size) {
    typedef uint32_t Counts __attribute__((vector_size(16), aligned(4), may_alias));
    Counts before = {0};
    for (int64_t at = 0; at < size; at += 4) {
        Counts own = *(Counts *)(counts + at), sums = own + (Counts){0, own[0], own[1], own[2]};
        sums += (Counts){0, 0, sums[0], sums[1]};
        *(Counts *)(counts + at) = before + sums - own;
        before += sums[3];
    }
}

/* Orders the hashes by the `bits` that follow their first `skipped`. Each cell is left with the end of its run. */
static inline void deal(const uint64_t *hashes, int64_t count, int skipped, int bits, uint32_t *cells, uint64_t *out) {
    int shift = 64 - skipped - bits;
    uint64_t mask = ((uint64_t)1 << bits) - 1, held[BJ_HANDFUL], positions[BJ_HANDFUL];
    int64_t at;
    memset(cells, 0, sizeof *cells << bits);
    for (at = 0; at + BJ_HANDFUL <= count; at += BJ_HANDFUL) {
        BJ_FOR_HANDFUL(k) held[k] = bj_now(hashes[at + k]);
        BJ_FOR_HANDFUL(k) cells[held[k] >> shift & mask]++;
    }
    for (; at < count; at++) cells[hashes[at] >> shift & mask]++;
    bj_add_up(cells, mask + 1);
    for (at = 0; at + BJ_HANDFUL <= count; at += BJ_HANDFUL) {
        BJ_FOR_HANDFUL(k) held[k] = bj_now(hashes[at + k]);
        BJ_FOR_HANDFUL(k) positions[k] = bj_now(cells[held[k] >> shift & mask]++);
        BJ_FOR_HANDFUL(k) out[positions[k]] = held[k];
    }
    for (; at < count; at++) out[cells[hashes[at] >> shift & mask]++] = hashes[at];
}

/* Adds a hash to an ascending run unless it is there, and gives the run's new length. */
static inline int64_t insert(uint64_t *run, int64_t length, uint64_t hash) {
    int64_t position = length;
    while (position && run[position - 1] > hash) position--;
    if (position && run[position - 1] == hash) return length;
    for (; position <= length; position++) {
        uint64_t moved = run[position];
        run[position] = hash, hash = moved;
    }
    return length + 1;
}

/* Finishes nearly sorted hashes. `out` may be where they are. The two largest so far wait in registers. */
static inline int64_t settle(const uint64_t *hashes, int64_t count, uint64_t *out) {
    uint64_t last = out[0] = hashes[0];
    int64_t kept = 1;
    if (count < 3) return count == 2 ? insert(out, 1, hashes[1]) : 1;
    uint64_t second = hashes[1] < hashes[2] ? hashes[1] : hashes[2], largest = hashes[1] ^ hashes[2] ^ second;
    for (int64_t at = 3; at < count; at++) {
        uint64_t hash = hashes[at], lesser = hash < largest ? hash : largest;
        uint64_t least = lesser < second ? lesser : second;
        largest = hash > largest ? hash : largest, second = lesser > second ? lesser : second;
        if (__builtin_expect(least < last, 0)) {
            kept = insert(out, kept, least);
        } else {
            out[kept] = least, kept += least != last, last = least;
        }
    }
    return insert(out, insert(out, kept, second), largest);
}

/* Writes the distinct ones of under 2^32 hashes, ascending, and counts them. It overwrites `hashes`, and needs room for
 * them all in `out` and for BJ_CELLS in `cells`. */
static inline int64_t bj_distinct(uint64_t *hashes, int64_t count, uint32_t *cells, uint64_t *out) {
    if (count <= 3) return count ? settle(hashes, count, out) : 0;
    if (count <= BJ_CACHED) {
        deal(hashes, count, 0, bits_for(3 * count, BJ_CELL_BITS), cells, out);
        return settle(out, count, out);
    }
    uint32_t ends[1 << BJ_PART_BITS];
    int bits = bits_for(count / BJ_PART, BJ_PART_BITS);
    int64_t kept = 0, start = 0;
    deal(hashes, count, 0, bits, ends, out);
    for (int part = 0; part < 1 << bits; start = ends[part++]) {
        int64_t size = ends[part] - start;
        if (!size) continue;
        deal(out + start, size, bits, bits_for(3 * size, BJ_CELL_BITS), cells, hashes);
        kept += settle(hashes, size, out + kept);
    }
    return kept;
}

#endif
