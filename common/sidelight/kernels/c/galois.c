/* Linear algebra over GF(256), modulo x^8 + x^4 + x^3 + x^2 + 1.
 *
 * A product is the XOR of two look-ups, one for each half of the byte, and a table of 16 entries is
 * what a shuffle instruction reads. */
#include "kernels.h"

static uint8_t HALVES[256][2][16], INVERSE[256];

static inline uint8_t times(uint8_t factor, uint8_t x) {
    return HALVES[factor][0][x & 15] ^ HALVES[factor][1][x >> 4];
}

__attribute__((constructor)) static void fill_tables(void) {
    for (int factor = 1; factor < 256; factor++) {
        for (int bit = 0, shifted = factor; bit < 8; bit++) {
            for (int half = 0; half < 16; half++) {
                if (half >> bit % 4 & 1) {
                    HALVES[factor][bit / 4][half] ^= (uint8_t)shifted;
                }
            }
            shifted = shifted << 1 ^ (shifted & 128 ? 0x11d : 0);
        }
        for (int x = 1; !INVERSE[factor]; x++) {
            if (times((uint8_t)factor, (uint8_t)x) == 1) {
                INVERSE[factor] = (uint8_t)x;
            }
        }
    }
}

/* Adds to `out` each of `count` rows times its factor. */
void sl_combine_plain(uint8_t *out, const uint8_t *rows, size_t stride, const uint8_t *factors,
                      int count, size_t size) {
    for (int r = 0; r < count; r++) {
        for (size_t i = 0; factors[r] && i < size; i++) {
            out[i] ^= times(factors[r], rows[r * stride + i]);
        }
    }
}

#if defined(SL_AVX2)
SL_AVX2 void sl_combine_avx2(uint8_t *out, const uint8_t *rows, size_t stride,
                             const uint8_t *factors, int count, size_t size) {
    const __m256i half = _mm256_set1_epi8(15);
    const size_t whole = size / 32 * 32;
    for (int r = 0; r < count; r++) {
        if (!factors[r]) {
            continue;
        }
        const __m128i *tables = (const __m128i *)HALVES[factors[r]];
        const __m256i low = _mm256_broadcastsi128_si256(_mm_loadu_si128(tables));
        const __m256i high = _mm256_broadcastsi128_si256(_mm_loadu_si128(tables + 1));
        for (size_t i = 0; i < whole; i += 32) {
            const __m256i x = _mm256_loadu_si256((const __m256i *)(rows + r * stride + i));
            const __m256i product = _mm256_shuffle_epi8(low, x & half) ^
                                    _mm256_shuffle_epi8(high, _mm256_srli_epi16(x, 4) & half);
            _mm256_storeu_si256((__m256i *)(out + i),
                                _mm256_loadu_si256((__m256i *)(out + i)) ^ product);
        }
    }
    if (count) {
        sl_combine_plain(out + whole, rows + whole, stride, factors, count, size - whole);
    }
}

#elif defined(SL_NEON)
void sl_combine_neon(uint8_t *out, const uint8_t *rows, size_t stride, const uint8_t *factors,
                     int count, size_t size) {
    const size_t whole = size / 16 * 16;
    for (int r = 0; r < count; r++) {
        if (!factors[r]) {
            continue;
        }
        const uint8x16_t low = vld1q_u8(HALVES[factors[r]][0]);
        const uint8x16_t high = vld1q_u8(HALVES[factors[r]][1]);
        for (size_t i = 0; i < whole; i += 16) {
            const uint8x16_t x = vld1q_u8(rows + r * stride + i);
            const uint8x16_t product = vqtbl1q_u8(low, x & 15) ^ vqtbl1q_u8(high, x >> 4);
            vst1q_u8(out + i, vld1q_u8(out + i) ^ product);
        }
    }
    if (count) {
        sl_combine_plain(out + whole, rows + whole, stride, factors, count, size - whole);
    }
}
#endif

/* The matrix product of `factors` (outputs, count) and `rows` (count, size), added to `out`. */
void sl_mix(const sl_kernels *kernels, const uint8_t *factors, int outputs, const uint8_t *rows,
            int count, size_t size, uint8_t *out) {
    for (int o = 0; o < outputs; o++) {
        kernels->combine(out + o * size, rows, size, factors + o * count, count, size);
    }
}

/* One step of Gauss-Jordan elimination. A row is `count` coefficients and then data. Row p of
 * `rows` is all zero, or has its last coefficient at p, a one, where every other row has a zero.
 * Taking the last as the pivot keeps the first w rows free of all symbols from w on, so a window is
 * solved as early as it can be. Returns the new row's place, or -1 if it told nothing new. */
int sl_absorb(const sl_kernels *kernels, uint8_t *rows, int count, size_t size, uint8_t *row) {
    uint8_t factors[SL_GENERATION] = {0};
    for (int p = 0; p < count; p++) {
        factors[p] = rows[p * size + p] ? row[p] : 0;
    }
    kernels->combine(row, rows, size, factors, count, size);
    int pivot = count - 1;
    while (pivot >= 0 && !row[pivot]) {
        pivot--;
    }
    if (pivot < 0) {
        return -1;
    }
    uint8_t *pivot_row = rows + pivot * size;
    kernels->combine(pivot_row, row, size, INVERSE + row[pivot], 1, size);
    for (int p = pivot + 1; p < count; p++) {
        const uint8_t factor = rows[p * size + pivot];
        if (factor) {
            kernels->combine(rows + p * size, pivot_row, size, &factor, 1, size);
        }
    }
    return pivot;
}
