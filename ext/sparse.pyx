"""Sparse rows: weighing tokens, the exact cosine, signs of projections, and the lists of the inverted index."""

import numpy as np

from libc.math cimport exp, fabs, frexp, ldexp, log, sqrt
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.string cimport memset

from core cimport BJ_GOLDEN, BJ_MOST_FOUND, BJ_MOST_READ, __builtin_ctzll, __builtin_prefetch, bj_mix, data_of

cdef extern from * nogil:
    int __builtin_clzll(unsigned long long)
    int __builtin_popcountll(unsigned long long)

cdef enum:
    LAYERS = 256
    # Projections are made so many at a time, and those of so many columns are remembered.
    LANES = 64
    REMEMBERED_BITS = 11
    # A sketch's top byte says how many of its other bits a near row may lack.
    SKETCH_BITS = 56
    BANDS = 4


cdef struct Entry:
    uint64_t column
    double number


cdef inline const Entry *entries_of(values) except? NULL:
    return <const Entry *>data_of(values, "u8")


cdef inline double squares(const Entry *row, int64_t count, double scale) noexcept nogil:
    cdef double total = 0
    cdef int64_t at
    for at in range(count):
        total += (row[at].number * scale) * (row[at].number * scale)
    return total


cdef inline double scale_of(const Entry *row, int64_t count, double *total) noexcept nogil:
    """A power of 2 under which products of rows neither overflow nor vanish, and the sum of squares under it."""
    cdef double largest = 0, scale
    cdef int64_t at
    cdef int exponent
    total[0] = squares(row, count, 1)
    if 1e-140 < total[0] < 1e140:
        return 1
    for at in range(count):
        largest = max(largest, fabs(row[at].number))
    frexp(largest, &exponent)
    scale = ldexp(1, min(-exponent, 1000))
    total[0] = squares(row, count, scale)
    return scale


def weighed(const uint64_t[::1] tokens, const uint64_t[::1] known, const double[::1] weights):
    cdef int64_t at, slot, missing = 0
    cdef int shift = 64 - int(2 * known.shape[0] + 1).bit_length()
    cdef int64_t mask = (<int64_t>1 << (64 - shift)) - 1
    slots, result = np.zeros((mask + 1, 2), np.uint64), np.empty((tokens.shape[0], 2), np.uint64)
    cdef Entry *table = <Entry *>entries_of(slots)
    cdef Entry *out = <Entry *>entries_of(result)
    with nogil:
        for at in range(known.shape[0]):
            slot = known[at] * BJ_GOLDEN >> shift
            while table[slot].number:
                slot = (slot + 1) & mask
            table[slot] = Entry(known[at], weights[at])
        for at in range(tokens.shape[0]):
            __builtin_prefetch(table + (tokens[min(at + 16, tokens.shape[0] - 1)] * BJ_GOLDEN >> shift))
            slot = tokens[at] * BJ_GOLDEN >> shift
            while table[slot].column != tokens[at] and table[slot].number:
                slot = (slot + 1) & mask
            out[at] = table[slot]
            missing += not table[slot].number
    return result, missing


def cosines(values, const int64_t[::1] offsets, const int32_t[::1] left, const int32_t[::1] right):
    cdef const Entry *entries = entries_of(values)
    cdef const Entry *x
    cdef const Entry *y
    cdef int64_t pair, a, b, n, m, count = left.shape[0]
    cdef uint64_t ours, theirs
    cdef double product, x_scale, y_scale, x_squares, y_squares
    cdef double[2] if_shared = [0, 1]
    result = np.empty(count)
    cdef double[::1] out = result
    with nogil:
        for pair in range(count):
            if pair + 8 < count:
                __builtin_prefetch(&offsets[left[pair + 8]])
                __builtin_prefetch(&offsets[right[pair + 8]])
                for a in range(0, 16, 4):
                    __builtin_prefetch(entries + offsets[left[pair + 4]] + a)
                    __builtin_prefetch(entries + offsets[right[pair + 4]] + a)
            x, n = entries + offsets[left[pair]], offsets[left[pair] + 1] - offsets[left[pair]]
            y, m = entries + offsets[right[pair]], offsets[right[pair] + 1] - offsets[right[pair]]
            x_scale, y_scale = scale_of(x, n, &x_squares), scale_of(y, m, &y_squares)
            a, b, product = 0, 0, 0
            # A merge without branches. Equal rows add up what their squares did, so their cosine is exactly 1.
            while a < n and b < m:
                ours, theirs = x[a].column, y[b].column
                product += (x[a].number * x_scale) * (y[b].number * y_scale) * if_shared[ours == theirs]
                a += ours <= theirs
                b += theirs <= ours
            out[pair] = max(min(product / sqrt(x_squares * y_squares), 1), -1) if product else 0
    return result


# Marsaglia and Tsang's ziggurat (2000): layers of equal area cover the Gaussian's density. These are their right edges.
cdef double EDGES[LAYERS + 1]
cdef double TAIL = 3.6541528853610088, AREA = 0.00492867323399


cdef inline double density(double x) noexcept nogil:
    return exp(-x * x / 2)


cdef void stack_layers() noexcept:
    cdef int layer
    EDGES[0], EDGES[1], EDGES[LAYERS] = AREA / density(TAIL), TAIL, 0
    for layer in range(2, LAYERS):
        EDGES[layer] = sqrt(-2 * log(AREA / EDGES[layer - 1] + density(EDGES[layer - 1])))


stack_layers()


cdef inline uint64_t random_bits(uint64_t *state) noexcept nogil:
    state[0] += BJ_GOLDEN
    return bj_mix(state[0])


cdef inline double uniform(uint64_t *state) noexcept nogil:
    return (<int64_t>(random_bits(state) >> 11) + 1) * 2.0**-53


cdef inline double gaussian(uint64_t *state) noexcept nogil:
    cdef int64_t bits, layer
    cdef double x, beyond, low
    while True:
        bits = random_bits(state)
        layer = bits & (LAYERS - 1)
        x = ((bits >> 11) + 0.5) * 2.0**-52 * EDGES[layer]
        if fabs(x) < EDGES[layer + 1]:
            return x
        if layer == 0:
            beyond = -log(uniform(state)) / TAIL
            while -2 * log(uniform(state)) < beyond * beyond:
                beyond = -log(uniform(state)) / TAIL
            return TAIL + beyond if x > 0 else -TAIL - beyond
        low = density(EDGES[layer])
        if low + uniform(state) * (density(EDGES[layer + 1]) - low) < density(x):
            return x


def signs(values, const int64_t[::1] offsets, const uint64_t[::1] salts):
    cdef const Entry *entries = entries_of(values)
    cdef int64_t word, point, at, lane, slot
    cdef uint64_t state, column, bits
    cdef double scale, number, total
    cdef double sums[LANES]
    cdef float *normal
    result = np.empty((offsets.shape[0] - 1, salts.shape[0]), np.uint64)
    cdef uint64_t[:, ::1] out = result
    cdef float[:, ::1] normals = np.empty((1 << REMEMBERED_BITS, LANES), np.float32)
    cdef uint64_t[:, ::1] held = np.zeros((1 << REMEMBERED_BITS, 2), np.uint64)  # a column, and its word from 1
    with nogil:
        for word in range(salts.shape[0]):
            for point in range(out.shape[0]):
                memset(sums, 0, sizeof(sums))
                scale = scale_of(entries + offsets[point], offsets[point + 1] - offsets[point], &total)
                for at in range(offsets[point], offsets[point + 1]):
                    column, number = entries[at].column, entries[at].number * scale
                    slot = column * BJ_GOLDEN >> (64 - REMEMBERED_BITS)
                    normal = &normals[slot, 0]
                    if held[slot, 0] != column or held[slot, 1] != <uint64_t>word + 1:
                        held[slot, 0], held[slot, 1] = column, word + 1
                        state = bj_mix(bj_mix(column) ^ salts[word])
                        for lane in range(LANES):
                            normal[lane] = <float>gaussian(&state)
                    for lane in range(LANES):
                        sums[lane] += number * normal[lane]
                bits = 0
                for lane in range(LANES):
                    bits |= <uint64_t>(sums[lane] > 0) << lane
                out[point, word] = bits
    return result


def count_columns(values, const int64_t[::1] offsets, const int32_t[::1] points, int bits):
    cdef const Entry *entries = entries_of(values)
    cdef int64_t member, at, last = len(values) - 1
    result = np.zeros(1 << bits, np.uint32)
    cdef uint32_t[::1] counts = result
    with nogil:
        for member in range(points.shape[0]):
            for at in range(offsets[points[member]], offsets[points[member] + 1]):
                __builtin_prefetch(&counts[entries[min(at + 16, last)].column * BJ_GOLDEN >> (64 - bits)])
                counts[entries[at].column * BJ_GOLDEN >> (64 - bits)] += 1
    return result


cdef struct Term:
    uint32_t list
    float weight
    float norm


cdef inline uint64_t finished(uint64_t sketch, double *masses, double spare) noexcept nogil:
    """The sketch with the most of its bits whose masses add up to no more than `spare`. Clears the masses."""
    cdef double left[SKETCH_BITS]
    cdef uint64_t rest = sketch, lost = 0
    cdef int count = 0, at, least
    while rest:
        at = __builtin_ctzll(rest)
        left[count], masses[at] = masses[at], 0
        count, rest = count + 1, rest & (rest - 1)
    if count > SKETCH_BITS - 4:
        return sketch | <uint64_t>SKETCH_BITS << SKETCH_BITS
    while count:
        least = 0
        for at in range(1, count):
            least = at if left[at] < left[least] else least
        spare -= left[least]
        if spare < 0:
            break
        count, lost = count - 1, lost + 1
        left[least] = left[count]
    return sketch | lost << SKETCH_BITS


def prefixes(
    values,
    const int64_t[::1] offsets,
    const int32_t[::1] points,
    const uint32_t[::1] slots,
    double threshold,
    double cutoff,
):
    cdef const Entry *entries = entries_of(values)
    cdef const Entry *row
    cdef int64_t member, at, size, word, used = 0, longest = 0, last = len(values) - 1
    cdef int shift = 64 - (int(slots.shape[0]).bit_length() - 1)
    cdef uint64_t sketch, rest, bit
    cdef uint32_t frequency_bin
    cdef double scale, total, unit, mass
    cdef uint64_t frequency_bins[4]
    cdef double of_frequency_bin[256]
    cdef double from_frequency_bin[256]
    cdef double of_bit[SKETCH_BITS]
    memset(of_frequency_bin, 0, sizeof(of_frequency_bin))
    memset(of_bit, 0, sizeof(of_bit))
    with nogil:
        for member in range(points.shape[0]):
            size = offsets[points[member] + 1] - offsets[points[member]]
            used, longest = used + size, max(longest, size)
    terms = np.empty((used + 1, 3), np.uint32)
    lengths, sketches = np.zeros(points.shape[0], np.int64), np.empty(points.shape[0], np.uint64)
    cdef Term *out = <Term *>data_of(terms, "u4")
    cdef int64_t[::1] length = lengths
    cdef uint64_t[::1] sketch_of = sketches
    cdef uint32_t[::1] own = np.empty(longest + 1, np.uint32)
    used = 0
    with nogil:
        for member in range(points.shape[0]):
            row, size = entries + offsets[points[member]], offsets[points[member] + 1] - offsets[points[member]]
            for at in range(size):
                __builtin_prefetch(&slots[entries[min(row - entries + at + 24, last)].column * BJ_GOLDEN >> shift])
                own[at] = slots[row[at].column * BJ_GOLDEN >> shift]
            scale = scale_of(row, size, &total)
            unit, sketch = 1 / sqrt(total), 0
            memset(frequency_bins, 0, sizeof(frequency_bins))
            for at in range(size):
                if own[at]:
                    mass, frequency_bin = row[at].number * scale * unit, own[at] & 255
                    bit = ((own[at] >> 8) * BJ_GOLDEN >> 32) * SKETCH_BITS >> 32
                    of_frequency_bin[frequency_bin] += mass * mass
                    of_bit[bit] += mass * mass
                    frequency_bins[frequency_bin >> 6] |= <uint64_t>1 << (frequency_bin & 63)
                    sketch |= <uint64_t>1 << bit
            mass = 0
            for word in range(3, -1, -1):
                rest = frequency_bins[word]
                while rest:
                    bit = 63 - __builtin_clzll(rest)
                    rest, frequency_bin = rest ^ <uint64_t>1 << bit, 64 * word + bit
                    mass += of_frequency_bin[frequency_bin]
                    from_frequency_bin[frequency_bin], of_frequency_bin[frequency_bin] = mass, 0
            sketch_of[member] = finished(sketch, of_bit, mass - threshold * threshold)
            if mass < threshold * threshold:
                continue
            length[member] = -used
            for at in range(size):
                if own[at]:
                    mass = from_frequency_bin[own[at] & 255]
                    # A sum of 0 marks a row that has not been met, so no product of two weights may vanish.
                    out[used] = Term(own[at] >> 8, max(fabs(row[at].number * scale * unit), 1e-15), sqrt(mass))
                    used += mass >= cutoff * cutoff
            length[member] += used
    return terms[:used], lengths, sketches


cdef struct Posting:
    uint64_t sketch
    int32_t position
    float weight


cdef class Lists:
    cdef const int32_t[::1] members
    cdef uint32_t[::1] starts  # of each band of each list
    cdef object postings
    cdef double cutoff
    cdef float tops[BANDS]  # no norm in a band is larger

    def __init__(self, prefixes, const int32_t[::1] members, int64_t lists, double cutoff):
        if len(prefixes.terms) >= 1 << 32:
            raise OverflowError("a tile has too many entries; lower tile_bytes")
        self.members, self.cutoff = members, cutoff
        self.tops = [max(cutoff, 0.1) ** (band / <double>BANDS) for band in range(BANDS)]
        self.starts = np.zeros(BANDS * lists + 1, np.uint32)
        self.postings = np.empty((len(prefixes.terms), 2), np.uint64)
        cdef const Term *terms = <const Term *>data_of(prefixes.terms, "u4")
        cdef const int64_t[::1] offsets = prefixes.offsets
        cdef const uint64_t[::1] sketches = prefixes.sketches
        cdef Posting *postings = <Posting *>data_of(self.postings, "u8")
        cdef uint32_t *starts = &self.starts[0]
        cdef int64_t at, position, slot, count = len(prefixes.terms)
        with nogil:
            for at in range(count):
                __builtin_prefetch(starts + BANDS * terms[min(at + 16, count - 1)].list)
                starts[self.slot_of(terms[at])] += 1
            for slot in range(BANDS * lists):
                starts[slot + 1] += starts[slot]
            # From the back, so that each band's positions ascend.
            for position in range(members.shape[0] - 1, -1, -1):
                for at in range(offsets[position + 1] - 1, offsets[position] - 1, -1):
                    __builtin_prefetch(starts + BANDS * terms[max(at - 32, 0)].list)
                    __builtin_prefetch(postings + starts[self.slot_of(terms[max(at - 16, 0)])] - 1)
                    slot = self.slot_of(terms[at])
                    starts[slot] -= 1
                    postings[starts[slot]] = Posting(sketches[position], position, terms[at].weight)

    cdef inline int64_t slot_of(self, Term term) noexcept nogil:
        return BANDS * term.list + (term.norm < self.tops[1]) + (term.norm < self.tops[2]) + (term.norm < self.tops[3])

    def look_up(
        self,
        prefixes,
        const int32_t[::1] askers,
        int64_t asker,
        int64_t end,
        bint only_earlier,
        double threshold,
        float[::1] room,
    ):
        cdef const Term *terms = <const Term *>data_of(prefixes.terms, "u4")
        cdef const int64_t[::1] offsets = prefixes.offsets
        cdef const uint64_t[::1] sketches = prefixes.sketches
        cdef const Posting *postings = <const Posting *>data_of(self.postings, "u8")
        cdef const Posting *posting
        cdef const Posting *stop
        cdef const uint32_t *starts = &self.starts[0]
        cdef float *sums = &room[0]
        cdef int64_t at, band, met, first, count = 0, read = 0, added = 0, last = len(prefixes.terms) - 1
        cdef uint64_t ours, others, may_lack, theirs, low = (<uint64_t>1 << SKETCH_BITS) - 1
        cdef int32_t before, position
        cdef float needed, weight
        result = np.empty((2, BJ_MOST_FOUND + self.members.shape[0] + 1), np.int32)
        cdef int32_t[::1] left = result[0], right = result[1]
        with nogil:
            while asker < end and count < BJ_MOST_FOUND and read < BJ_MOST_READ:
                met, before = count, asker if only_earlier else self.members.shape[0]
                ours, others, may_lack = sketches[asker] & low, ~sketches[asker] & low, sketches[asker] >> SKETCH_BITS
                for at in range(offsets[asker], offsets[asker + 1]):
                    __builtin_prefetch(starts + BANDS * terms[min(at + 4, last)].list)
                    for band in range(BANDS):
                        __builtin_prefetch(postings + starts[BANDS * terms[min(at + 2, last)].list + band])
                    weight = terms[at].weight
                    for band in range(BANDS):
                        if terms[at].norm * self.tops[band] < self.cutoff * (1 - 1e-6):
                            break
                        posting = postings + starts[BANDS * terms[at].list + band]
                        stop = postings + starts[BANDS * terms[at].list + band + 1]
                        read += stop - posting
                        while posting < stop and posting.position < before:
                            theirs = posting.sketch
                            if (
                                <uint64_t>__builtin_popcountll(ours & ~theirs) <= may_lack
                                and <uint64_t>__builtin_popcountll(theirs & others) <= theirs >> SKETCH_BITS
                            ):
                                right[met] = position = posting.position
                                met += sums[position] == 0
                                sums[position] += weight * posting.weight
                                added += 1
                            posting += 1
                        read -= stop - posting
                # Each product in float32 can lose this share of the sum.
                needed = (threshold - self.cutoff) * (1 - 1.2e-7 * (offsets[asker + 1] - offsets[asker] + 8))
                first = count
                for at in range(first, met):
                    right[count] = position = right[at]
                    count += sums[position] >= needed
                    sums[position] = 0
                for at in range(first, count):
                    left[at], right[at] = askers[asker], self.members[right[at]]
                asker += 1
        return result[0, :count], result[1, :count], asker, read, added
