/* The forward transform of tiles, in place: along rows, then down columns.
 * Samples lie in -255..255. Coefficients come out orthonormal, in eighths. */
#include "kernels.h"

enum { ROW_SHIFT = 10, COLUMN_SHIFT = 13 };

static void part_plain(int16_t *x, int height, const int16_t basis[8][8]) {
    int16_t rows[8][8];
    for (int y = 0; y < height; y++) {
        for (int k = 0; k < 8; k++) {
            int32_t sum = 1 << (ROW_SHIFT - 1);
            for (int i = 0; i < 8; i++) {
                sum += basis[k][i] * x[8 * y + i];
            }
            rows[y][k] = (int16_t)(sum >> ROW_SHIFT);
        }
    }
    for (int k = 0; k < height; k++) {
        for (int i = 0; i < 8; i++) {
            int32_t sum = 1 << (COLUMN_SHIFT - 1);
            for (int y = 0; y < height; y++) {
                sum += basis[k][y] * rows[y][i];
            }
            x[8 * k + i] = (int16_t)(sum >> COLUMN_SHIFT);
        }
    }
}

void sl_transform_plain(int16_t *tiles, size_t count, const sl_basis *basis) {
    for (; count--; tiles += SL_BANDS) {
        part_plain(tiles, 8, basis->luma);
        part_plain(tiles + 64, 4, basis->chroma);
    }
}

#if defined(SL_AVX2)
SL_AVX2 static inline __m256i broadcast_pair(const int16_t *pair) {
    int32_t both;
    memcpy(&both, pair, sizeof both);
    return _mm256_set1_epi32(both);
}

SL_AVX2 static inline void part_avx2(int16_t *x, int height, const int16_t basis[8][8]) {
    /* across[j] holds samples 2j and 2j + 1 of all eight basis functions. */
    __m256i half[4], across[4], pairs[4];
    for (int k = 0; k < 4; k++) {
        half[k] = _mm256_loadu2_m128i((const __m128i *)basis[k + 4], (const __m128i *)basis[k]);
    }
    for (int j = 0; j < 2; j++) {
        const __m256i a =
            j ? _mm256_unpackhi_epi32(half[0], half[1]) : _mm256_unpacklo_epi32(half[0], half[1]);
        const __m256i b =
            j ? _mm256_unpackhi_epi32(half[2], half[3]) : _mm256_unpacklo_epi32(half[2], half[3]);
        across[2 * j] = _mm256_unpacklo_epi64(a, b);
        across[2 * j + 1] = _mm256_unpackhi_epi64(a, b);
    }
    for (int y = 0; y < height; y++) {
        __m256i sum = _mm256_set1_epi32(1 << (ROW_SHIFT - 1));
        for (int j = 0; j < 4; j++) {
            sum = _mm256_add_epi32(sum,
                                   _mm256_madd_epi16(across[j], broadcast_pair(x + 8 * y + 2 * j)));
        }
        sum = _mm256_srai_epi32(sum, ROW_SHIFT);
        pairs[y / 2] =
            y & 1 ? _mm256_blend_epi16(pairs[y / 2], _mm256_slli_epi32(sum, 16), 0xaa) : sum;
    }
    for (int k = 0; k < height; k++) {
        __m256i sum = _mm256_set1_epi32(1 << (COLUMN_SHIFT - 1));
        for (int j = 0; j < height / 2; j++) {
            sum = _mm256_add_epi32(sum,
                                   _mm256_madd_epi16(pairs[j], broadcast_pair(basis[k] + 2 * j)));
        }
        sum = _mm256_srai_epi32(sum, COLUMN_SHIFT);
        _mm_storeu_si128((__m128i *)(x + 8 * k), _mm_packs_epi32(_mm256_castsi256_si128(sum),
                                                                 _mm256_extracti128_si256(sum, 1)));
    }
}

SL_AVX2 void sl_transform_avx2(int16_t *tiles, size_t count, const sl_basis *basis) {
    for (; count--; tiles += SL_BANDS) {
        part_avx2(tiles, 8, basis->luma);
        part_avx2(tiles + 64, 4, basis->chroma);
    }
}

#elif defined(SL_NEON)
static inline void part_neon(int16_t *x, int height, const int16_t basis[8][8]) {
    /* across[i] holds sample i of all eight basis functions. */
    const int16x8x4_t top = vld4q_s16(basis[0]);
    const int16x8x4_t bottom = vld4q_s16(basis[4]);
    int16x8_t across[8], rows[8];
    for (int i = 0; i < 4; i++) {
        across[i] = vuzp1q_s16(top.val[i], bottom.val[i]);
        across[i + 4] = vuzp2q_s16(top.val[i], bottom.val[i]);
    }
    for (int y = 0; y < height; y++) {
        int32x4_t low = vdupq_n_s32(0);
        int32x4_t high = low;
        for (int i = 0; i < 8; i++) {
            low = vmlal_n_s16(low, vget_low_s16(across[i]), x[8 * y + i]);
            high = vmlal_high_n_s16(high, across[i], x[8 * y + i]);
        }
        rows[y] = vrshrn_high_n_s32(vrshrn_n_s32(low, ROW_SHIFT), high, ROW_SHIFT);
    }
    for (int k = 0; k < height; k++) {
        int32x4_t low = vdupq_n_s32(0);
        int32x4_t high = low;
        for (int y = 0; y < height; y++) {
            low = vmlal_n_s16(low, vget_low_s16(rows[y]), basis[k][y]);
            high = vmlal_high_n_s16(high, rows[y], basis[k][y]);
        }
        vst1q_s16(x + 8 * k,
                  vrshrn_high_n_s32(vrshrn_n_s32(low, COLUMN_SHIFT), high, COLUMN_SHIFT));
    }
}

void sl_transform_neon(int16_t *tiles, size_t count, const sl_basis *basis) {
    for (; count--; tiles += SL_BANDS) {
        part_neon(tiles, 8, basis->luma);
        part_neon(tiles + 64, 4, basis->chroma);
    }
}
#endif
