/* Coefficients to Gray codes, in place. Each band has its own scale (65536 / step) and rounding.
 *
 * The lowest bit of a code is the index's sign, and the rest is the Gray code of the index, so
 * neighbouring indices differ in one bit and small ones have short codes. `seen` gathers, for each
 * band, every bit that is set in any of its codes. */
#include "kernels.h"

void sl_quantise_plain(int16_t *tiles, size_t count, const uint16_t *scale,
                       const uint16_t *rounding, uint16_t *seen) {
    for (; count--; tiles += SL_BANDS) {
        for (int band = 0; band < SL_BANDS; band++) {
            const int value = tiles[band];
            const uint16_t size = (uint16_t)((value < 0 ? -value : value) + rounding[band]);
            const int steps = (int)((uint32_t)size * scale[band] >> 16);
            const int index = value < 0 ? -steps : steps;
            const uint16_t code = (uint16_t)(2 * (index ^ (index >> 1)) + (index < 0));
            tiles[band] = (int16_t)code;
            seen[band] |= code;
        }
    }
}

#if defined(SL_AVX2)
SL_AVX2 void sl_quantise_avx2(int16_t *tiles, size_t count, const uint16_t *scale,
                              const uint16_t *rounding, uint16_t *seen) {
#define LOAD(array) _mm256_loadu_si256((const __m256i *)(array + band))
    for (; count--; tiles += SL_BANDS) {
        for (int band = 0; band < SL_BANDS; band += 16) {
            const __m256i value = LOAD(tiles);
            const __m256i size = _mm256_add_epi16(_mm256_abs_epi16(value), LOAD(rounding));
            const __m256i index = _mm256_sign_epi16(_mm256_mulhi_epu16(size, LOAD(scale)), value);
            const __m256i gray = _mm256_xor_si256(index, _mm256_srai_epi16(index, 1));
            const __m256i code =
                _mm256_or_si256(_mm256_slli_epi16(gray, 1), _mm256_srli_epi16(index, 15));
            _mm256_storeu_si256((__m256i *)(tiles + band), code);
            _mm256_storeu_si256((__m256i *)(seen + band), _mm256_or_si256(LOAD(seen), code));
        }
    }
}

#elif defined(SL_NEON)
void sl_quantise_neon(int16_t *tiles, size_t count, const uint16_t *scale, const uint16_t *rounding,
                      uint16_t *seen) {
    for (; count--; tiles += SL_BANDS) {
        for (int band = 0; band < SL_BANDS; band += 8) {
            const int16x8_t value = vld1q_s16(tiles + band);
            const uint16x8_t by = vld1q_u16(scale + band);
            const uint16x8_t size =
                vaddq_u16(vreinterpretq_u16_s16(vabsq_s16(value)), vld1q_u16(rounding + band));
            const int16x8_t steps =
                vuzp2q_s16(vreinterpretq_s16_u32(vmull_u16(vget_low_u16(size), vget_low_u16(by))),
                           vreinterpretq_s16_u32(vmull_high_u16(size, by)));
            const int16x8_t index = vbslq_s16(vcltzq_s16(value), vnegq_s16(steps), steps);
            const uint16x8_t gray = vreinterpretq_u16_s16(veorq_s16(index, vshrq_n_s16(index, 1)));
            const uint16x8_t code =
                vsraq_n_u16(vshlq_n_u16(gray, 1), vreinterpretq_u16_s16(index), 15);
            vst1q_s16(tiles + band, vreinterpretq_s16_u16(code));
            vst1q_u16(seen + band, vorrq_u16(vld1q_u16(seen + band), code));
        }
    }
}
#endif
