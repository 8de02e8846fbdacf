/* For each block, the squared error between a picture and the rounded mean of two others. */
#include "kernels.h"

static uint32_t block_error(const sl_picture *x, const sl_picture *a, const sl_picture *b, int row,
                            int column) {
    uint32_t sum = 0;
    for (int p = 0; p < 3; p++) {
        const int side = p ? 4 : 8;
        for (int y = 0; y < side; y++) {
            const uint8_t *xs = sl_samples(x, p, row, column, y);
            const uint8_t *as = sl_samples(a, p, row, column, y);
            const uint8_t *bs = sl_samples(b, p, row, column, y);
            for (int i = 0; i < side; i++) {
                const int error = xs[i] - ((as[i] + bs[i] + 1) >> 1);
                sum += error * error;
            }
        }
    }
    return sum;
}

void sl_compare_plain(const sl_picture *x, const sl_picture *a, const sl_picture *b,
                      uint32_t *errors) {
    for (int row = 0; row < x->rows; row++) {
        for (int column = 0; column < x->columns; column++) {
            *errors++ = block_error(x, a, b, row, column);
        }
    }
}

#if defined(SL_AVX2)
/* Four blocks' row: 32 luma samples, or 16 of U and 16 of V. */
SL_AVX2 static inline __m256i load_row(const sl_picture *x, int chroma, int row, int column,
                                       int y) {
    if (!chroma) {
        return _mm256_loadu_si256((const __m256i *)sl_samples(x, 0, row, column, y));
    }
    return _mm256_loadu2_m128i((const __m128i *)sl_samples(x, 2, row, column, y),
                               (const __m128i *)sl_samples(x, 1, row, column, y));
}

/* Squared errors, summed down the rows and over each four adjacent samples. */
SL_AVX2 static inline __m256i sum_fours(const sl_picture *x, const sl_picture *a,
                                        const sl_picture *b, int chroma, int row, int column) {
    __m256i sum = _mm256_setzero_si256();
    for (int y = 0; y < (chroma ? 4 : 8); y++) {
        const __m256i xs = load_row(x, chroma, row, column, y);
        const __m256i mean = _mm256_avg_epu8(load_row(a, chroma, row, column, y),
                                             load_row(b, chroma, row, column, y));
        const __m256i error = _mm256_sub_epi8(_mm256_max_epu8(xs, mean), _mm256_min_epu8(xs, mean));
        const __m256i even = _mm256_and_si256(error, _mm256_set1_epi16(0xff));
        const __m256i odd = _mm256_srli_epi16(error, 8);
        sum = _mm256_add_epi32(sum, _mm256_madd_epi16(even, even));
        sum = _mm256_add_epi32(sum, _mm256_madd_epi16(odd, odd));
    }
    return sum;
}

SL_AVX2 void sl_compare_avx2(const sl_picture *x, const sl_picture *a, const sl_picture *b,
                             uint32_t *errors) {
    for (int row = 0; row < x->rows; row++, errors += x->columns) {
        int column = 0;
        for (; column + 4 <= x->columns; column += 4) {
            const __m256i luma = sum_fours(x, a, b, 0, row, column);
            const __m256i chroma = sum_fours(x, a, b, 1, row, column);
            const __m128i y =
                _mm_hadd_epi32(_mm256_castsi256_si128(luma), _mm256_extracti128_si256(luma, 1));
            const __m128i uv =
                _mm_add_epi32(_mm256_castsi256_si128(chroma), _mm256_extracti128_si256(chroma, 1));
            _mm_storeu_si128((__m128i *)(errors + column), _mm_add_epi32(y, uv));
        }
        for (; column < x->columns; column++) {
            errors[column] = block_error(x, a, b, row, column);
        }
    }
}

#elif defined(SL_NEON)
/* Squared errors of 16 samples a row, summed down the rows and over each four adjacent samples. */
static inline uint32x4_t sum_fours(const sl_picture *x, const sl_picture *a, const sl_picture *b,
                                   int p, int row, int column) {
    uint32x4_t left = vdupq_n_u32(0);
    uint32x4_t right = left;
    for (int y = 0; y < (p ? 4 : 8); y++) {
        const uint8x16_t mean = vrhaddq_u8(vld1q_u8(sl_samples(a, p, row, column, y)),
                                           vld1q_u8(sl_samples(b, p, row, column, y)));
        const uint8x16_t error = vabdq_u8(vld1q_u8(sl_samples(x, p, row, column, y)), mean);
        left = vpadalq_u16(left, vmull_u8(vget_low_u8(error), vget_low_u8(error)));
        right = vpadalq_u16(right, vmull_high_u8(error, error));
    }
    return vpaddq_u32(left, right);
}

void sl_compare_neon(const sl_picture *x, const sl_picture *a, const sl_picture *b,
                     uint32_t *errors) {
    for (int row = 0; row < x->rows; row++, errors += x->columns) {
        int column = 0;
        for (; column + 4 <= x->columns; column += 4) {
            const uint32x4_t y = vpaddq_u32(sum_fours(x, a, b, 0, row, column),
                                            sum_fours(x, a, b, 0, row, column + 2));
            const uint32x4_t uv =
                vaddq_u32(sum_fours(x, a, b, 1, row, column), sum_fours(x, a, b, 2, row, column));
            vst1q_u32(errors + column, vaddq_u32(y, uv));
        }
        for (; column < x->columns; column++) {
            errors[column] = block_error(x, a, b, row, column);
        }
    }
}
#endif
