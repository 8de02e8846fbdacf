/* The polar transform of 2^order bits, in place; order is at least 8.
 * For every power of two s, bit i takes on the XOR with bit i + s wherever i has no bit s. */
#include "kernels.h"

static const uint64_t LOWER[6] = {0x5555555555555555, 0x3333333333333333, 0x0f0f0f0f0f0f0f0f,
                                  0x00ff00ff00ff00ff, 0x0000ffff0000ffff, 0x00000000ffffffff};

void sl_polar_plain(uint64_t *word, int order) {
    const size_t size = (size_t)1 << (order - 6);
    for (size_t i = 0; i < size; i++) {
        for (int level = 0; level < 6; level++) {
            word[i] ^= word[i] >> (1 << level) & LOWER[level];
        }
    }
    for (size_t span = 1; span < size; span *= 2) {
        for (size_t start = 0; start < size; start += 2 * span) {
            for (size_t i = start; i < start + span; i++) {
                word[i] ^= word[i + span];
            }
        }
    }
}

#if defined(SL_AVX2)
SL_AVX2 void sl_polar_avx2(uint64_t *word, int order) {
    __m256i *v = (__m256i *)word;
    const size_t size = (size_t)1 << (order - 8);
    for (size_t i = 0; i < size; i++) {
        __m256i x = _mm256_loadu_si256(v + i);
        for (int level = 0; level < 6; level++) {
            x = _mm256_xor_si256(x, _mm256_and_si256(_mm256_srli_epi64(x, 1 << level),
                                                     _mm256_set1_epi64x((int64_t)LOWER[level])));
        }
        x = _mm256_xor_si256(x, _mm256_srli_si256(x, 8));
        _mm256_storeu_si256(v + i, _mm256_xor_si256(x, _mm256_permute2x128_si256(x, x, 0x81)));
    }
    for (size_t span = 1; span < size; span *= 2) {
        for (size_t start = 0; start < size; start += 2 * span) {
            for (size_t i = start; i < start + span; i++) {
                _mm256_storeu_si256(v + i, _mm256_xor_si256(_mm256_loadu_si256(v + i),
                                                            _mm256_loadu_si256(v + i + span)));
            }
        }
    }
}

#elif defined(SL_NEON)
void sl_polar_neon(uint64_t *word, int order) {
    const size_t size = (size_t)1 << (order - 6);
    for (size_t i = 0; i < size; i += 2) {
        uint64x2_t x = vld1q_u64(word + i);
        for (int level = 0; level < 6; level++) {
            x = veorq_u64(
                x, vandq_u64(vshlq_u64(x, vdupq_n_s64(-(1 << level))), vdupq_n_u64(LOWER[level])));
        }
        vst1q_u64(word + i, veorq_u64(x, vextq_u64(x, vdupq_n_u64(0), 1)));
    }
    for (size_t span = 2; span < size; span *= 2) {
        for (size_t start = 0; start < size; start += 2 * span) {
            for (size_t i = start; i < start + span; i += 2) {
                vst1q_u64(word + i, veorq_u64(vld1q_u64(word + i), vld1q_u64(word + i + span)));
            }
        }
    }
}
#endif
