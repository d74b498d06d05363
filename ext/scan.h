/* The scan: every pair of some buckets goes through the cheap tests, and those that pass become candidates. */
#ifndef BJ_SCAN_H
#define BJ_SCAN_H

#include "stages.h"

/* A call returns after about this many pairs, so that its caller can react to Ctrl-C. */
#define PAIRS_PER_CALL (1 << 26)

INLINE int32_t point_of(const Scan *scan, int64_t entry) { return (int32_t)(uint32_t)scan->entries[entry]; }

INLINE void gather(const Scan *scan, int32_t start, int32_t stop, Members *out) {
    out->count = stop - start;
    for (int k = 0; k < stop - start; k++) out->entry[k] = start + k, out->point[k] = point_of(scan, start + k);
}

/* Sorts members into those under this root and the others. */
static void part(const int32_t *parents, int32_t root, const Members *all, Members *under, Members *others) {
    under->count = others->count = 0;
    for (int k = 0; k < all->count; k++) {
        Members *to = bj_root(parents, all->point[k]) == root ? under : others;
        to->entry[to->count] = all->entry[k], to->point[to->count++] = all->point[k];
    }
}

/* Leaves out the pairs inside the rows' commonest component, so that a flood of copies costs no quadratic time. */
static void pass_unconnected(Scan *scan, const Members *rows, const Members *columns) {
    Members flood_rows, other_rows, flood_columns, other_columns;
    int32_t commonest = -1, lead = 0;
    for (int k = 0; k < rows->count; k++) {
        int32_t root = bj_root(scan->parents, rows->point[k]);
        if (!lead) commonest = root;
        lead += root == commonest ? 1 : -1;
    }
    if (lead < 8) {
        pass_head(scan, rows, columns);
        return;
    }
    part(scan->parents, commonest, rows, &flood_rows, &other_rows);
    part(scan->parents, commonest, columns, &flood_columns, &other_columns);
    pass_head(scan, &other_rows, columns);
    pass_head(scan, &flood_rows, &other_columns);
}

/* Drops the candidates from `from` on that are connected or fail the second stage. */
static void refine(Scan *scan, int64_t from, int32_t *fetched) {
    enum { AHEAD = 6 };
    const Stage *rest = &scan->rest;
    int64_t kept = from;
    if (!rest->width && !scan->parents) return;
    for (int64_t at = from; at < scan->count; at++) {
        if (rest->width && at + AHEAD < scan->count) {
            /* A patch's candidates share their points, so most rows are in the cache already. */
            UNROLL for (int side = 0; side < 2; side++) {
                int32_t point = point_of(scan, (side ? scan->right : scan->left)[at + AHEAD]);
                if (fetched[point & 511] != point) prefetch_bytes(stage_row(rest, point), stage_bytes(rest));
                fetched[point & 511] = point;
            }
        }
        int32_t x = scan->left[at], y = scan->right[at], i = point_of(scan, x), j = point_of(scan, y);
        if (scan->parents && bj_root(scan->parents, i) == bj_root(scan->parents, j)) continue;
        scan->left[kept] = x, scan->right[kept] = y;
        kept += pair_passes(rest, i, j);
    }
    scan->count = kept;
}

/* Goes on from (pair range, patch) while one more patch is sure to fit the output. */
static void scan(Scan *scan) {
    Members rows, columns;
    int32_t refined[512] = {0};
    int64_t pairs = 0, fetched = 0;
    scan->count = 0;
    for (; scan->pair_range < scan->pair_range_count; scan->pair_range++, scan->patch = 0) {
        const int32_t *pair_range = scan->pair_ranges + 4 * scan->pair_range;
        int64_t across = (pair_range[3] - pair_range[2] + BJ_PATCH_COLUMNS - 1) / BJ_PATCH_COLUMNS;
        int64_t down = (pair_range[1] - pair_range[0] + BJ_PATCH_ROWS - 1) / BJ_PATCH_ROWS;
        /* The points of a small bucket lie all over memory, and the next buckets follow it in the entries. */
        if (scan->head.width && across == 1 && pair_range[2] <= pair_range[1]) {
            fetched = MAX(fetched, pair_range[0]);
            for (; fetched < MIN(pair_range[3] + 24, scan->entry_count); fetched++) {
                __builtin_prefetch(stage_row(&scan->head, point_of(scan, fetched)));
                __builtin_prefetch(scan->head.radius + point_of(scan, fetched) * scan->head.radius_step);
            }
        }
        for (; scan->patch < across * down; scan->patch++) {
            int64_t a0 = pair_range[0] + (across == 1 ? scan->patch : scan->patch / across) * BJ_PATCH_ROWS;
            int64_t b0 = pair_range[2] + (across == 1 ? 0 : scan->patch % across) * BJ_PATCH_COLUMNS;
            int64_t a1 = MIN(a0 + BJ_PATCH_ROWS, pair_range[1]), b1 = MIN(b0 + BJ_PATCH_COLUMNS, pair_range[3]);
            b0 = MAX(b0, a0 + 1);
            if (b0 >= b1) continue;
            if (scan->count + (a1 - a0) * (b1 - b0) >= scan->capacity || pairs > PAIRS_PER_CALL) return;
            int64_t from = scan->count;
            pairs += (a1 - a0) * (b1 - b0);
            gather(scan, (int32_t)a0, (int32_t)a1, &rows);
            gather(scan, (int32_t)b0, (int32_t)b1, &columns);
            (scan->parents ? pass_unconnected : pass_head)(scan, &rows, &columns);
            refine(scan, from, refined);
        }
    }
}

#endif
