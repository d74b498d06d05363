"""Sets that lie mostly within others: an index of the smaller sets' prefixes, and the stream of the larger ones."""

import numpy as np

from libc.math cimport ceil
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint64_t
from libc.string cimport memset

from core cimport BJ_GOLDEN, Kernels, __builtin_prefetch, chosen_kernels

cdef extern from * nogil:
    int __builtin_clz(unsigned int)

cdef enum:
    FREQUENCY_BINS = 17  # of rarity: the bits in a token's count
    MOST_HITS = 100
    BATCH = 256
    CHUNK = 1 << 16


cdef inline int64_t needed_of(int64_t size, double threshold) noexcept nogil:
    return max(<int64_t>ceil(threshold * size - 1e-6), 1)


cdef inline int64_t hits_of(int64_t size, double threshold) noexcept nogil:
    """How many tokens of a set's prefix a partner must have. A longer prefix for more hits spares most checks."""
    return min(needed_of(size, threshold), 2 + size // 32, <int64_t>MOST_HITS)


cdef inline int64_t prefix_of(int64_t size, double threshold) noexcept nogil:
    return min(size, size - needed_of(size, threshold) + hits_of(size, threshold))


def scores(
    const uint64_t[::1] tokens,
    const int64_t[::1] offsets,
    const int32_t[::1] left,
    const int32_t[::1] right,
    double threshold,
):
    cdef const Kernels *kernels = chosen_kernels()
    cdef int64_t pair, a, b, a_size, b_size, smaller
    result = np.zeros(left.shape[0])
    cdef double[::1] out = result
    with nogil:
        for pair in range(left.shape[0]):
            a, b = offsets[left[pair]], offsets[right[pair]]
            a_size, b_size = offsets[left[pair] + 1] - a, offsets[right[pair] + 1] - b
            smaller = min(a_size, b_size)
            if smaller:
                out[pair] = kernels.shared_tokens(&tokens[a], a_size, &tokens[b], b_size, needed_of(smaller, threshold))
                out[pair] /= smaller
    return result


def postings(
    const uint64_t[::1] tokens,
    const int64_t[::1] offsets,
    const int32_t[::1] owners,
    int64_t first,
    int64_t stop,
    const uint16_t[::1] counts,
    int lone,
    double threshold,
):
    cdef int64_t owner, at, start, size, room, frequency_bin, wanted, total = 0, longest = 0
    cdef int shift = 64 - (counts.shape[0].bit_length() - 1), count
    cdef int64_t bin_sizes[FREQUENCY_BINS + 1]
    with nogil:
        for owner in range(first, stop):
            size = offsets[owners[owner] + 1] - offsets[owners[owner]]
            total, longest = total + prefix_of(size, threshold), max(longest, size)
    result = np.empty(total + 1, np.uint64)
    cdef uint64_t[::1] out = result
    cdef uint8_t[::1] frequency_bins = np.empty(longest + 1, np.uint8)
    total = 0
    with nogil:
        for owner in range(first, stop):
            start = offsets[owners[owner]]
            size = offsets[owners[owner] + 1] - start
            memset(bin_sizes, 0, sizeof(bin_sizes))
            for at in range(size):
                __builtin_prefetch(&counts[tokens[start + min(at + 32, size - 1)] >> shift])
                count = counts[tokens[start + at] >> shift]
                frequency_bins[at] = (count > lone) * (32 - __builtin_clz(2 * count + 1))
            for at in range(size):
                bin_sizes[frequency_bins[at]] += 1
            # Tokens that no partner has are of frequency bin 0. They use up the prefix, but need no posting.
            room, frequency_bin = prefix_of(size, threshold) - bin_sizes[0], 1
            if room < hits_of(size, threshold):
                continue
            while bin_sizes[frequency_bin] < room:
                room, frequency_bin = room - bin_sizes[frequency_bin], frequency_bin + 1
            for at in range(size):
                wanted = (frequency_bins[at] == frequency_bin) & (room > 0)
                out[total] = tokens[start + at] >> 32 << 32 | owner
                total += wanted | (frequency_bins[at] > 0) & (frequency_bins[at] < frequency_bin)
                room -= wanted
    return result[:total].copy()


cdef inline uint64_t marks_of(uint64_t token) noexcept nogil:
    cdef uint64_t mixed = (token >> 32) * BJ_GOLDEN
    return <uint64_t>1 << (mixed >> 58) | <uint64_t>1 << (mixed >> 52 & 63)


cdef class Postings:
    cdef const uint64_t[::1] tokens, postings
    cdef const int64_t[::1] offsets
    cdef const int32_t[::1] owners
    cdef uint8_t[::1] hits
    # By a token's top bits: a word of a Bloom filter, and where the postings with those bits start.
    cdef uint64_t[::1] marks
    cdef int64_t[::1] starts
    cdef int shift

    def __init__(self, tokens, offsets, owners, postings, double threshold):
        cdef int64_t at, bits = min(max((len(postings) // 4).bit_length(), 10), 32)
        self.tokens, self.offsets, self.owners, self.postings, self.shift = tokens, offsets, owners, postings, 64 - bits
        self.hits = np.empty(len(owners), np.uint8)
        self.marks, self.starts = np.zeros(<int64_t>1 << bits, np.uint64), np.zeros((<int64_t>1 << bits) + 1, np.int64)
        with nogil:
            for at in range(self.owners.shape[0]):
                self.hits[at] = hits_of(self.offsets[self.owners[at] + 1] - self.offsets[self.owners[at]], threshold)
            for at in range(self.postings.shape[0]):
                self.marks[self.postings[at] >> self.shift] |= marks_of(self.postings[at])
                self.starts[(self.postings[at] >> self.shift) + 1] += 1
            for at in range(self.marks.shape[0]):
                self.starts[at + 1] += self.starts[at]

    cdef int64_t look_up(self, const uint64_t *tokens, int64_t size, uint64_t *keys, int64_t *positions) noexcept nogil:
        """For each token that may have postings: what they start with, and where they would lie. Counts those."""
        cdef const uint64_t *marks = &self.marks[0]
        cdef int64_t at, low, high, count = 0
        cdef int shift = self.shift
        cdef uint8_t passed[BATCH]
        for at in range(size):
            passed[at] = not marks_of(tokens[at]) & ~marks[tokens[at] >> shift]
        for at in range(size):
            keys[count] = tokens[at] >> 32 << 32
            count += passed[at]
        for at in range(count):
            positions[at] = self.starts[keys[at] >> shift]
            __builtin_prefetch(&self.postings[0] + positions[at])
        for at in range(count):
            low, high = positions[at], self.starts[(keys[at] >> shift) + 1]
            while low < high:
                if self.postings[(low + high) >> 1] < keys[at]:
                    low = ((low + high) >> 1) + 1
                else:
                    high = (low + high) >> 1
            positions[at] = low
        return count

    cdef int64_t partners(self, int32_t point, uint64_t below, uint8_t *hits, int32_t *out) noexcept nogil:
        """Writes the owners before `below` whose prefixes the point hits often enough. `hits` is zero, and stays so."""
        cdef uint64_t keys[BATCH]
        cdef int64_t positions[BATCH]
        cdef int64_t k, at, start = self.offsets[point], stop = self.offsets[point + 1], touched = 0, count = 0
        cdef const uint64_t *postings = &self.postings[0]
        cdef int64_t size = self.postings.shape[0]
        cdef uint64_t owner
        while start < stop:
            for k in range(self.look_up(&self.tokens[start], min(stop - start, <int64_t>BATCH), keys, positions)):
                for at in range(positions[k], size):
                    owner = postings[at] - keys[k]
                    if owner >= below:  # as it is for the next token's postings
                        break
                    out[touched] = owner
                    touched += not hits[owner]
                    hits[owner] += hits[owner] < MOST_HITS
            start += BATCH
        for at in range(touched):
            owner = out[at]
            out[count] = self.owners[owner]
            count += hits[owner] >= self.hits[owner]
            hits[owner] = 0
        return count

    def candidates(self, const int32_t[::1] points, const int64_t[::1] smaller):
        cdef int64_t at, more, count, member = 0
        cdef uint8_t[::1] hits = np.zeros(self.owners.shape[0], np.uint8)
        found = np.empty((2, CHUNK + self.owners.shape[0]), np.int32)
        cdef int32_t[:, ::1] out = found
        while member < points.shape[0] and self.postings.shape[0]:
            count = 0
            with nogil:
                while member < points.shape[0] and count < CHUNK:
                    more = self.partners(points[member], smaller[member], &hits[0], &out[0, count])
                    for at in range(count, count + more):
                        out[1, at] = points[member]
                    count, member = count + more, member + 1
            yield found[0, :count].copy(), found[1, :count].copy()
