"""Buckets as runs of sorted entries: making them, cutting them into pair ranges, and saying which one owns a pair."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from core cimport __builtin_prefetch, bj_chain, bj_mix, entry_of

cdef extern from "mixing.h" nogil:
    void bj_fingerprint(const uint8_t *data, int64_t size, uint64_t *out)

cdef extern from "distinct.h" nogil:
    void bj_add_up(uint32_t *counts, int64_t size)

cdef enum:
    ROLES = 6
    FREQUENCY_BINS = 64  # of rarity, for counts of 16 bits
    AHEAD = 48  # the tokens whose counts are on their way to the cache


cdef inline int64_t read_bucket(const uint64_t *entries, int64_t start, int64_t stop, int64_t *edges) noexcept nogil:
    """Finds the end of the bucket at `start`. Role r then lies from edges[r] to edges[r + 1], unless it is alone."""
    cdef int64_t role, at = start
    cdef uint64_t bucket = entries[start] >> 35
    if start + 1 == stop or entries[start + 1] >> 35 != bucket:
        return start + 1
    for role in range(ROLES):
        edges[role] = at
        while at < stop and entries[at] >> 32 == (bucket << 3 | role):
            at += 1
    edges[ROLES] = at
    return max(at, start + 1)


cdef inline int64_t add_range(
    int32_t *to, int64_t count, int64_t a0, int64_t a1, int64_t b0, int64_t b1
) noexcept nogil:
    if a0 == a1 or b1 <= max(b0, a0 + 1):
        return count
    to += 4 * count
    to[0], to[1], to[2], to[3] = a0, a1, b0, b1
    return count + 1


def pair_ranges_of(const uint64_t[:, ::1] entries):
    cdef int64_t row, start, end, stop, count = 0, size = entries.shape[0] * entries.shape[1]
    cdef int64_t edges[ROLES + 1]
    if size >= 1 << 31:
        raise OverflowError("a tile has too many entries; lower tile_bytes")
    result = np.empty((2 * size // 3 + 1, 4), np.int32)  # three entries can make two pair ranges
    cdef int32_t[:, ::1] out = result
    with nogil:
        for row in range(entries.shape[0]):
            start, stop = row * entries.shape[1], (row + 1) * entries.shape[1]
            while start < stop:
                end = read_bucket(&entries[0, 0], start, stop, edges)
                if end > start + 1:
                    count = add_range(&out[0, 0], count, edges[0], edges[1], edges[0], edges[2])
                    count = add_range(&out[0, 0], count, edges[2], edges[3], edges[4], edges[6])
                    count = add_range(&out[0, 0], count, edges[3], edges[4], edges[4], edges[5])
                start = end
    return result[:count]


def add_partners(const uint64_t[::1] entries, float[::1] partners):
    cdef int64_t at, end, start = 0
    cdef int64_t edges[ROLES + 1]
    with nogil:
        while start < entries.shape[0]:
            end = read_bucket(&entries[0], start, entries.shape[0], edges)
            if end > start + 1:
                for at in range(start, end):
                    partners[<uint32_t>entries[at]] += (
                        end - start - 1 if at < edges[2] else end - edges[4] if at < edges[4] else edges[4] - start
                    )
            start = end


def pool_entries(
    const uint8_t[:, ::1] pool,
    int bits,
    const int32_t[:, ::1] subsets,
    const int32_t[::1] points,
    const uint8_t[::1] roles,
):
    cdef int64_t repetition, member, k, level = subsets.shape[1]
    cdef uint64_t key
    cdef const uint8_t *row
    cdef const int32_t *subset
    if bits == 1 and level > 29:
        raise ValueError("a key holds at most 29 bits")
    result = np.empty((subsets.shape[0], points.shape[0]), np.uint64)
    cdef uint64_t[:, ::1] out = result
    with nogil:
        for member in range(points.shape[0]):
            row = &pool[points[member], 0]
            for repetition in range(subsets.shape[0]):
                subset, key = &subsets[repetition, 0], 0
                if bits == 1:
                    for k in range(level):
                        key = 2 * key + (row[subset[k] >> 3] >> (subset[k] & 7) & 1)
                else:
                    for k in range(level):
                        key = bj_chain(key, row[subset[k]] + 1)
                    key = bj_mix(key) >> 35
                out[repetition, member] = entry_of(key, roles[member], points[member])
    return result


cdef inline bint agree(const uint64_t *a, const uint64_t *b, const uint64_t *mask, int64_t words) noexcept nogil:
    cdef uint64_t differing = 0
    cdef int64_t word
    for word in range(words):
        differing |= (a[word] ^ b[word]) & mask[word]
    return not differing


def first_in_pool(
    const uint64_t[:, ::1] pool,
    const uint64_t[:, ::1] masks,
    const int32_t[::1] repetitions,
    const int32_t[::1] left,
    const int32_t[::1] right,
):
    cdef int64_t pair, first, words = pool.shape[1]
    result = np.empty(left.shape[0], np.uint8)
    cdef uint8_t[::1] out = result
    with nogil:
        for pair in range(left.shape[0]):
            first = 0
            while first <= repetitions[pair] and not agree(
                &pool[left[pair], 0], &pool[right[pair], 0], &masks[first, 0], words
            ):
                first += 1
            out[pair] = first == repetitions[pair]
    return result.view(bool)


def first_in_keys(
    const uint32_t[:, ::1] keys,
    const int32_t[::1] level_starts,
    const int32_t[::1] columns,
    const int32_t[::1] left,
    const int32_t[::1] right,
):
    cdef int64_t pair, column
    result = np.empty(left.shape[0], np.uint8)
    cdef uint8_t[::1] out = result
    with nogil:
        for pair in range(left.shape[0]):
            column = level_starts[columns[pair]]
            while column < columns[pair] and keys[left[pair], column] != keys[right[pair], column]:
                column += 1
            out[pair] = column == columns[pair]
    return result.view(bool)


def count_tokens(const uint64_t[::1] tokens, const int64_t[::1] offsets, const int32_t[::1] points, int bits):
    cdef int64_t member, at, last = tokens.shape[0] - 1
    result = np.zeros(1 << bits, np.uint16)
    cdef uint16_t[::1] counts = result
    cdef uint16_t *counter
    with nogil:
        for member in range(points.shape[0]):
            for at in range(offsets[points[member]], offsets[points[member] + 1]):
                __builtin_prefetch(&counts[tokens[min(at + AHEAD, last)] >> (64 - bits)])
                counter = &counts[tokens[at] >> (64 - bits)]
                counter[0] += counter[0] < 0xFFFF
    return result


cdef inline uint32_t frequency_bin_of(uint32_t count) noexcept nogil:
    """About four times the binary logarithm: a float's exponent and its next two bits."""
    cdef float number = count + (count == 0)
    memcpy(&count, &number, 4)
    return (count >> 21) - 4 * 127


cdef inline uint64_t prefix_length(int64_t size, double share) noexcept nogil:
    cdef double needed = share * size - 1e-6
    return size + 1 - max(<int64_t>needed + (<int64_t>needed < needed), 1)


cdef inline int64_t choose_prefix(
    const uint64_t *tokens, const uint32_t *bins, int64_t size, uint64_t active, uint64_t prefix, uint32_t *out
) noexcept nogil:
    """Writes the first tokens by frequency bin and hash, each as its bucket and a bit for passive, and counts them."""
    cdef uint32_t positions[FREQUENCY_BINS]
    cdef int64_t at, count = 0
    cdef uint64_t position, lone
    memset(positions, 0, sizeof(positions))
    for at in range(size):
        positions[bins[at]] += 1
    # Tokens that occur once are the rarest, so they use up the prefix, but no bucket needs them.
    lone = positions[0]
    if lone >= prefix:
        return 0
    bj_add_up(positions, FREQUENCY_BINS)
    for at in range(size):
        position = positions[bins[at]]
        positions[bins[at]] = position + 1
        out[count] = tokens[at] >> 35 << 1 | (position >= active)
        count += position - lone < prefix - lone
    return count


def prefix_entries(
    const uint64_t[::1] tokens,
    const int64_t[::1] offsets,
    const int32_t[::1] points,
    const uint8_t[::1] roles,
    const uint16_t[::1] counts,
    double active_share,
    double passive_share,
):
    cdef int64_t member, at, start, size, total = 0, longest = 0, last = tokens.shape[0] - 1
    cdef int shift = 64 - (counts.shape[0].bit_length() - 1)
    cdef uint64_t active, prefix
    with nogil:
        for member in range(points.shape[0]):
            size = offsets[points[member] + 1] - offsets[points[member]]
            total, longest = total + prefix_length(size, passive_share), max(longest, size)
    entries, prefixes = np.empty(total, np.uint64), np.empty(total, np.uint32)
    lengths = np.zeros(points.shape[0], np.int64)
    cdef uint64_t[::1] out = entries
    cdef uint32_t[::1] stored = prefixes, bins, chosen
    cdef int64_t[::1] length = lengths
    bins, chosen = np.empty((2, longest + 1), np.uint32)
    total = 0
    with nogil:
        for member in range(points.shape[0]):
            start = offsets[points[member]]
            size = offsets[points[member] + 1] - start
            for at in range(size):
                __builtin_prefetch(&counts[tokens[min(start + at + AHEAD, last)] >> shift])
                bins[at] = frequency_bin_of(counts[tokens[start + at] >> shift])
            active, prefix = prefix_length(size, active_share), prefix_length(size, passive_share)
            for at in range(choose_prefix(&tokens[start], &bins[0], size, active, prefix, &chosen[0]) if size else 0):
                if not at or chosen[at] >> 1 != chosen[at - 1] >> 1:
                    out[total] = entry_of(chosen[at] >> 1, roles[member] + (chosen[at] & 1), points[member])
                    stored[total] = chosen[at]
                    total += 1
                    length[member] += 1
    return entries[:total], prefixes[:total], lengths


def first_in_prefixes(
    const uint32_t[::1] prefixes,
    const int64_t[::1] starts,
    const uint64_t[::1] entries,
    const int32_t[::1] left,
    const int32_t[::1] right,
):
    cdef int64_t pair, a, b, count = left.shape[0]
    cdef uint32_t x, y
    cdef int64_t[:, ::1] own = np.empty((count, 2), np.int64)
    result = np.empty(count, np.uint8)
    cdef uint8_t[::1] out = result
    with nogil:
        for pair in range(count):
            own[pair, 0], own[pair, 1] = starts[<uint32_t>entries[left[pair]]], starts[<uint32_t>entries[right[pair]]]
        for pair in range(count):
            if pair + 8 < count:
                __builtin_prefetch(&prefixes[own[pair + 8, 0]])
                __builtin_prefetch(&prefixes[own[pair + 8, 1]])
            a, b = own[pair, 0], own[pair, 1]
            # The two meet in this bucket at the latest. The more buckets they share, the sooner the merge stops.
            while True:
                x, y = prefixes[a] >> 1, prefixes[b] >> 1
                if x == y and not prefixes[a] & prefixes[b] & 1:
                    break
                a, b = a + (x <= y), b + (y <= x)
            out[pair] = x == entries[left[pair]] >> 35
    return result.view(bool)


def pack(const double[::1] weights):
    cdef int64_t at, current = -1
    cdef double filled = 0
    result = np.empty(weights.shape[0], np.int64)
    cdef int64_t[::1] out = result
    with nogil:
        for at in range(weights.shape[0]):
            if current < 0 or filled + weights[at] > 1:
                current, filled = current + 1, 0
            filled += weights[at]
            out[at] = current
    return result


def copy_runs(values, const int64_t[::1] starts, const int64_t[::1] lengths, out):
    cdef const uint8_t[::1] source = values.view(np.uint8)
    cdef uint8_t[::1] target = out.view(np.uint8)
    cdef int64_t run, at = 0, size = out.itemsize
    with nogil:
        for run in range(starts.shape[0]):
            if lengths[run]:
                memcpy(&target[at], &source[size * starts[run]], size * lengths[run])
                at += size * lengths[run]


def fingerprints(const uint8_t[::1] data, const int64_t[::1] edges):
    cdef int64_t run, size
    result = np.empty((edges.shape[0] - 1, 2), np.uint64)
    cdef uint64_t[:, ::1] out = result
    with nogil:
        for run in range(out.shape[0]):
            size = edges[run + 1] - edges[run]
            bj_fingerprint(&data[edges[run]] if size else NULL, size, &out[run, 0])
    return result
