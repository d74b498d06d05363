/* Vectors rounded to bytes: an exact lower bound on their distance, for one pair or for all pairs of a patch. */
#ifndef BJ_CODES_H
#define BJ_CODES_H

#include "hashes.h"

/* Each row as a scale times whole numbers within ±127. Its radius grows by the distance that this moves it. */
static void encode(const float *rows, const float *radius, int64_t count, int64_t width, int8_t *restrict codes,
                   CodeTerms *terms) {
    int64_t padded = bj_code_width(width);
    for (int64_t point = 0; point < count; point++, rows += width, codes += padded) {
        int32_t largest_bits = 0, square = 0;
        float largest, lanes[16] = {0}, moved = 0;
        /* Magnitudes are ordered as their bits are, and a maximum of integers is vectorised. */
        for (int64_t at = 0; at < width; at++) {
            largest_bits = MAX(largest_bits, (int32_t)(((const Slot *)rows)[at] & 0x7FFFFFFF));
        }
        memcpy(&largest, &largest_bits, 4);
        float scale = MAX(largest, 1e-16f) / 127, factor = 1 / scale;
        for (int64_t at = 0; at < width; at++) codes[at] = (int8_t)(int32_t)whole(rows[at] * factor);
        memset(codes + width, 0, padded - width);
        for (int64_t at = 0; at < padded; at++) square += codes[at] * codes[at];
        int64_t at = 0;
        for (; at + 16 <= width; at += 16) {
            UNROLL for (int v = 0; v < 16 / FLOAT_LANES; v++) {
                Floats steps = ((const Floats *)(rows + at))[v] * factor, gap = steps - (steps + 0x3p22f - 0x3p22f);
                ((Floats *)lanes)[v] += gap * gap;
            }
        }
        for (; at < width; at++) {
            float gap = rows[at] * factor - codes[at];
            moved += gap * gap;
        }
        for (int lane = 0; lane < 16; lane++) moved += lanes[lane];
        /* The margins cover float32: in the sum above, and in codes_pass. */
        terms[point].scale = scale;
        terms[point].square = scale * scale * (float)square * (1 - 2e-6f);
        terms[point].radius = radius[point] + scale * sqrtf(moved) * 1.001f;
    }
}

INLINE int codes_pass(CodeTerms a, CodeTerms b, int32_t dot) {
    float radius = a.radius + b.radius;
    return (a.square + b.square) - (a.scale * 2 * b.scale) * (float)dot <= radius * radius;
}

/* The dot products of four pairs of codes. */
INLINE void four_dots(const int8_t *const a[4], const int8_t *const b[4], int64_t width, int32_t *dots) {
#if VECTOR_BYTES >= 32
    typedef int32_t Eight __attribute__((vector_size(32)));
    Eight total[4] = {{0}};
    for (int64_t at = 0; at < width; at += 32) {
        UNROLL for (int k = 0; k < 4; k++) {
            __m256i x = _mm256_loadu_si256((const __m256i *)(a[k] + at));
            __m256i y = _mm256_loadu_si256((const __m256i *)(b[k] + at));
            /* The instruction wants one side without signs, so they move to the other. Two products fit an int16. */
            __m256i twos = _mm256_maddubs_epi16(_mm256_abs_epi8(x), _mm256_sign_epi8(y, x));
            total[k] += (Eight)_mm256_madd_epi16(twos, _mm256_set1_epi16(1));
        }
    }
    __m256i halves = _mm256_hadd_epi32(_mm256_hadd_epi32((__m256i)total[0], (__m256i)total[1]),
                                       _mm256_hadd_epi32((__m256i)total[2], (__m256i)total[3]));
    __m128i sums = _mm_add_epi32(_mm256_castsi256_si128(halves), _mm256_extracti128_si256(halves, 1));
    _mm_storeu_si128((__m128i *)dots, sums);
#else
    for (int k = 0; k < 4; k++) {
        int32_t total = 0;
        for (int64_t at = 0; at < width; at++) total += a[k][at] * b[k][at];
        dots[k] = total;
    }
#endif
}

/* The codes of some points as int16: as the rows of project16, or as its panels, of which zeros fill the last. */
static void widen_rows(const int8_t *codes, int64_t width, const int32_t *points, int count, int16_t *restrict out) {
    for (int k = 0; k < count; k++, out += width) {
        const int8_t *code = codes + points[k] * width;
        for (int64_t at = 0; at < width; at++) out[at] = code[at];
    }
}

static void widen_panels(const int8_t *codes, int64_t width, const int32_t *points, int count, int16_t *restrict out) {
    memset(out + count / 16 * 16 * width, 0, count % 16 ? 32 * width : 0);
    for (int k = 0; k < count; k++) {
        const int8_t *code = codes + points[k] * width;
        int16_t *to = out + k / 16 * 16 * width + k % 16 * 2;
        for (int64_t at = 0; at < width; at += 2) to[16 * at] = code[at], to[16 * at + 1] = code[at + 1];
    }
}

#endif
