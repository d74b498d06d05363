"""Lines of text, and lines of JSON, in one pass over their bytes.

Lines always come as ``bytes``, which ends in a zero byte. No token takes that in, so it stops every scan.
"""

import numpy as np

from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint64_t
from libc.string cimport memcmp, memcpy, strncmp

cdef extern from *:
    """
    #ifdef __SSE2__
    #include <emmintrin.h>
    #endif
    /* A bit for each of 64 bytes that is a, b, or at most `most`. */
    static inline uint64_t marks(const uint8_t *at, uint8_t a, uint8_t b, uint8_t most) {
        uint64_t found = 0;
    #ifdef __SSE2__
        for (int k = 0; k < 64; k += 16) {
            __m128i v = _mm_loadu_si128((const __m128i *)(at + k));
            __m128i same = _mm_or_si128(_mm_cmpeq_epi8(v, _mm_set1_epi8(a)), _mm_cmpeq_epi8(v, _mm_set1_epi8(b)));
            __m128i low = _mm_cmpeq_epi8(_mm_min_epu8(v, _mm_set1_epi8(most)), v);
            found |= (uint64_t)_mm_movemask_epi8(_mm_or_si128(same, low)) << k;
        }
    #else
        uint8_t flags[64];
        for (int k = 0; k < 64; k++) flags[k] = (at[k] == a) | (at[k] == b) | (at[k] <= most);
        for (int k = 0; k < 64; k += 8) {
            uint64_t eight;
            memcpy(&eight, flags + k, 8);
            found |= (eight * 0x0102040810204080ull >> 56) << k;
        }
    #endif
        return found;
    }
    """
    uint64_t marks(const uint8_t *at, uint8_t a, uint8_t b, uint8_t most) noexcept nogil
    int lowest "__builtin_ctzll"(uint64_t bits) noexcept nogil

ctypedef const uint8_t *Text

cdef enum:
    WINDOW = 64
    SLACK = 2 * WINDOW + 2  # strings are copied a whole window at a time, so reads and writes go past their ends
    LONGEST_NUMBER = 400
    LF = 10
    CR = 13
    QUOTE = 34
    BACKSLASH = 92

cdef uint64_t HIGH_BITS = 0x8080808080808080
cdef uint8_t ESCAPED[256]
for _letter, _meaning in zip(b'"\\/bfnrt', b'"\\/\b\f\n\r\t'):
    ESCAPED[_letter] = _meaning


cdef inline int64_t line_end(Text text, int64_t at, int64_t count, int64_t *stops, int64_t *ends) noexcept nogil:
    """Notes the line end that the byte at `at` completes, if any. Gives the new count."""
    if text[at] != LF and (text[at] != CR or text[at + 1] == LF):
        return count
    if stops:
        stops[count] = at - (text[at] == LF and at > 0 and text[at - 1] == CR)
        ends[count] = at + 1
    return count + 1


cdef int64_t line_ends(Text text, int64_t size, int64_t *stops, int64_t *ends) noexcept nogil:
    cdef int64_t start = 0, count = 0, at
    cdef uint64_t found
    while start + WINDOW <= size:
        found = marks(text + start, LF, CR, 0)
        while found:
            count = line_end(text, start + lowest(found), count, stops, ends)
            found &= found - 1
        start += WINDOW
    for at in range(start, size):
        count = line_end(text, at, count, stops, ends)
    return count


def count_lines(bytes data not None):
    cdef Text text = data
    cdef int64_t size = len(data), count
    with nogil:
        count = line_ends(text, size, NULL, NULL)
    return count


def line_offsets(bytes data not None):
    cdef Text text = data
    cdef int64_t size = len(data), count = count_lines(data)
    starts, stops = np.zeros(count + 2, np.int64), np.full(count + 1, size, np.int64)
    cdef int64_t[::1] start_of = starts, stop_of = stops
    with nogil:
        line_ends(text, size, &stop_of[0], &start_of[1])
    count += start_of[count] < size
    return starts[:count], stops[:count]


def copy_lines(bytes data not None, const int64_t[::1] starts, const int64_t[::1] stops, bint feeds):
    offsets = np.zeros(len(starts) + 1, np.int64)
    np.cumsum(np.subtract(stops, starts) + feeds, out=offsets[1:])
    copied = np.empty(offsets[len(starts)] + 1, np.uint8)
    cdef Text text = data
    cdef int64_t[::1] offset_of = offsets
    cdef uint8_t[::1] out = copied
    cdef int64_t line, size
    with nogil:
        for line in range(starts.shape[0]):
            size = stops[line] - starts[line]
            memcpy(&out[offset_of[line]], text + starts[line], size)
            out[offset_of[line] + size] = LF
    return offsets, copied[: offsets[len(starts)]]


cdef inline bint is_ascii(Text window) noexcept nogil:
    cdef uint64_t words[8]
    memcpy(words, window, WINDOW)
    return not (words[0] | words[1] | words[2] | words[3] | words[4] | words[5] | words[6] | words[7]) & HIGH_BITS


def count_characters(const uint8_t[::1] data, const int64_t[::1] offsets):
    counts = np.diff(offsets)
    cdef int64_t[::1] count_of = counts
    cdef int64_t row = 0, window, start, at, stop, size = data.shape[0]
    with nogil:
        for window in range((size + WINDOW - 1) // WINDOW):
            start, stop = window * WINDOW, min((window + 1) * WINDOW, size)
            if stop - start == WINDOW and is_ascii(&data[start]):
                continue
            for at in range(start, stop):
                while offsets[row + 1] <= at:
                    row += 1
                count_of[row] -= data[at] & 0xC0 == 0x80
    return counts


# Each of the following takes the place where something begins, and gives the place after it, or NULL if it is not
# well formed.

cdef inline Text spaces(Text at) noexcept nogil:
    while at[0] == c' ' or at[0] == c'\t':
        at += 1
    return at


cdef inline Text digits(Text at) noexcept nogil:
    cdef Text start = at
    while c'0' <= at[0] <= c'9':
        at += 1
    return at if 0 < at - start <= LONGEST_NUMBER else NULL


cdef inline Text word(Text at, const char *letters, int size) noexcept nogil:
    return at + size if strncmp(<const char *>at, letters, size) == 0 else NULL


cdef inline Text code_unit(Text at, int *unit) noexcept nogil:
    cdef int k, letter
    if at[0] != BACKSLASH or at[1] != c'u':
        return NULL
    unit[0] = 0
    for k in range(2, 6):
        letter = at[k] | 0x20
        if c'0' <= at[k] <= c'9':
            unit[0] = 16 * unit[0] + at[k] - c'0'
        elif c'a' <= letter <= c'f':
            unit[0] = 16 * unit[0] + letter - c'a' + 10
        else:
            return NULL
    return at + 6


cdef inline Text code_point(Text at, uint8_t **cursor) noexcept nogil:
    """One \\u escape, or a surrogate pair of them, which it writes as UTF-8."""
    cdef int point = 0, low = 0, size, k
    at = code_unit(at, &point)
    if at and 0xD800 <= point < 0xE000:
        at = code_unit(at, &low) if point < 0xDC00 else NULL
        if not 0xDC00 <= low < 0xE000:
            return NULL
        point = 0x10000 + ((point - 0xD800) << 10) + (low - 0xDC00)
    size = 1 + (point >= 0x80) + (point >= 0x800) + (point >= 0x10000)
    for k in range(size - 1, 0, -1):
        cursor[0][k], point = 0x80 | point & 0x3F, point >> 6
    cursor[0][0] = point if size == 1 else <uint8_t>(0xF00 >> size) | point
    cursor[0] += size
    return at


cdef Text string(Text at, Text end, uint8_t **cursor) noexcept nogil:
    """Writes the string's characters at the cursor, and moves that past them."""
    cdef uint8_t *out = cursor[0]
    cdef uint64_t found
    cdef int done, mark
    if at[0] != QUOTE:
        return NULL
    at += 1
    while True:
        # Whole windows, for as long as they hold nothing but plain bytes and escapes of one letter.
        while end - at >= SLACK:
            found, done = marks(at, QUOTE, BACKSLASH, 0x1F), 0
            while found:
                mark = lowest(found)
                memcpy(out, at + done, WINDOW)
                out += mark - done
                if at[mark] != BACKSLASH or not ESCAPED[at[mark + 1]]:
                    break
                out[0] = ESCAPED[at[mark + 1]]
                out, done, found = out + 1, mark + 2, found & ~(<uint64_t>3 << mark)
            if found:
                at += mark
                break
            memcpy(out, at + done, WINDOW)
            out, at = out + max(WINDOW - done, 0), at + max(<int>WINDOW, done)

        if at[0] == QUOTE:
            cursor[0] = out
            return at + 1
        if at[0] < 0x20:
            return NULL
        if at[0] != BACKSLASH:
            out[0], out, at = at[0], out + 1, at + 1
        elif ESCAPED[at[1]]:
            out[0], out, at = ESCAPED[at[1]], out + 1, at + 2
        else:
            cursor[0] = out
            at = code_point(at, cursor)
            while at and at[0] == BACKSLASH and at[1] == c'u':
                at = code_point(at, cursor)
            if not at:
                return NULL
            out = cursor[0]


cdef inline Text whole_part(Text at) noexcept nogil:
    at += at[0] == c'-'
    return at + 1 if at[0] == c'0' else digits(at)


cdef inline Text integer(Text at, int64_t *number) noexcept nogil:
    cdef Text stop = whole_part(at)
    cdef bint is_negative = at[0] == c'-'
    cdef uint64_t size = 0
    at += is_negative
    if not stop or stop - at > 19:
        return NULL
    while at < stop:
        size, at = 10 * size + (at[0] - c'0'), at + 1
    number[0] = <int64_t>(0 - size if is_negative else size)
    return stop if size <= <uint64_t>INT64_MAX + is_negative else NULL


cdef inline Text scalar(Text at) noexcept nogil:
    """Any number or word that Python's json takes."""
    cdef Text stop = whole_part(at)
    if stop and stop[0] == c'.':
        stop = digits(stop + 1)
    if stop and stop[0] | 0x20 == c'e':
        stop = digits(stop + 1 + (stop[1] == c'+' or stop[1] == c'-'))
    if stop:
        return stop
    if at[0] == c'n':
        return word(at, "null", 4)
    if at[0] == c't':
        return word(at, "true", 4)
    if at[0] == c'f':
        return word(at, "false", 5)
    return word(at, "NaN", 3) if at[0] == c'N' else word(at + (at[0] == c'-'), "Infinity", 8)


cdef struct Column:
    Text key
    int64_t key_size
    int64_t last_row  # in which its key was seen
    int64_t *numbers  # each row's integer, or where its string ends
    uint8_t *present
    uint8_t *strings  # NULL for integers
    uint8_t *cursor


cdef struct Scan:
    Text end
    uint8_t *scratch
    Column *columns
    int width
    bint takes_others
    int64_t row, commas


cdef inline Text cell(Text at, Scan *scan, Column *column) noexcept nogil:
    if column.last_row == scan.row:
        return NULL
    column.last_row = scan.row
    if at[0] == c'n':
        return word(at, "null", 4)
    column.present[scan.row] = 1
    return string(at, scan.end, &column.cursor) if column.strings else integer(at, column.numbers + scan.row)


cdef inline Text member(Text at, Scan *scan, int depth, bint is_row) noexcept nogil:
    cdef uint8_t *key_end = scan.scratch
    cdef Column *column
    cdef int k
    at = string(at, scan.end, &key_end)
    if not at or spaces(at)[0] != c':':
        return NULL
    at = spaces(spaces(at) + 1)
    for k in range(scan.width if is_row else 0):
        column = scan.columns + k
        if column.key_size == key_end - scan.scratch and memcmp(column.key, scan.scratch, column.key_size) == 0:
            return cell(at, scan, column)
    return value(at, scan, depth, False) if scan.takes_others or not is_row else NULL


cdef Text value(Text at, Scan *scan, int depth, bint is_row) noexcept nogil:
    """Any value that nests at most so deep. A row's members go to their columns."""
    cdef uint8_t *unused = scan.scratch
    cdef uint8_t opening = at[0], closing = at[0] + 2
    if opening == QUOTE:
        return string(at, scan.end, &unused)
    if opening != c'{' and opening != c'[':
        return scalar(at)
    if not depth:
        return NULL
    at = spaces(at + 1)
    if at[0] == closing:
        return at + 1
    while True:
        at = member(at, scan, depth - 1, is_row) if opening == c'{' else value(at, scan, depth - 1, False)
        if not at:
            return NULL
        at = spaces(at)
        if at[0] != c',':
            return at + 1 if at[0] == closing else NULL
        scan.commas += 1
        at = spaces(at + 1)


cdef bint rows(Text at, Scan *scan, int depth, int64_t commas) noexcept nogil:
    cdef int k
    while True:
        at = spaces(at)
        if at[0] == c'{':
            scan.commas = 0
            at = value(at, scan, depth, True)
            if not at or scan.commas > commas:
                return False
            for k in range(scan.width):
                if scan.columns[k].strings:
                    scan.columns[k].numbers[scan.row] = scan.columns[k].cursor - scan.columns[k].strings
            scan.row += 1
            at = spaces(at)
        if at[0] != LF and at[0] != CR:
            return at == scan.end
        at += 1


def json_columns(bytes data not None, list keys, list are_strings, bint takes_others, int depth, int64_t commas):
    cdef Text text = data
    cdef int64_t size = len(data), most_rows = count_lines(data) + 1
    cdef int width = len(keys), k
    cdef uint8_t[::1] scratch = np.empty(size + SLACK, np.uint8)
    cdef uint8_t[::1] room = np.empty((width + 1) * sizeof(Column), np.uint8)
    cdef Scan scan = Scan(text + size, &scratch[0], <Column *>&room[0], width, takes_others, 0, 0)
    cdef int64_t[::1] numbers
    cdef uint8_t[::1] present, strings
    cdef uint8_t *start
    cdef bint is_regular

    held = []
    for k in range(width):
        arrays = np.zeros(most_rows + 1, np.int64), np.zeros(most_rows, np.uint8)
        arrays += (np.empty(size + SLACK if are_strings[k] else 1, np.uint8),)
        held.append(arrays)
        numbers, present, strings = arrays
        start = &strings[0] if are_strings[k] else NULL
        scan.columns[k] = Column(<bytes?>keys[k], len(keys[k]), -1, &numbers[1], &present[0], start, start)
    with nogil:
        is_regular = rows(text, &scan, depth, commas)
    if not is_regular:
        return None

    columns = []
    for (ends, flags, characters), is_string in zip(held, are_strings):
        used = characters[: ends[scan.row]] if is_string else None
        if is_string and 2 * len(used) < size:
            used = used.copy()  # a view would keep all the room alive
        columns.append((ends[0 if is_string else 1 : scan.row + 1], flags[: scan.row].view(bool), used))
    return scan.row, columns
