/* Codes to bit planes: for each block, `depth` planes of 96 bits, the lowest plane first. */
#include "kernels.h"

void sl_pack_plain(const uint16_t *codes, size_t count, int depth, uint32_t *packed) {
    for (; count--; codes += SL_BANDS) {
        for (int plane = 0; plane < depth; plane++) {
            for (int first = 0; first < SL_BANDS; first += 32) {
                uint32_t bits = 0;
                for (int i = 0; i < 32; i++) {
                    bits |= (uint32_t)(codes[first + i] >> plane & 1) << i;
                }
                *packed++ = bits;
            }
        }
    }
}

#if defined(SL_AVX2)
SL_AVX2 void sl_pack_avx2(const uint16_t *codes, size_t count, int depth, uint32_t *packed) {
    for (; count--; codes += SL_BANDS) {
        for (int plane = 0; plane < depth; plane++) {
            const __m128i to_sign = _mm_cvtsi32_si128(15 - plane);
            for (const __m256i *in = (const __m256i *)codes, *end = in + 6; in < end; in += 2) {
                const __m256i signs =
                    _mm256_packs_epi16(_mm256_sll_epi16(_mm256_loadu_si256(in), to_sign),
                                       _mm256_sll_epi16(_mm256_loadu_si256(in + 1), to_sign));
                *packed++ = (uint32_t)_mm256_movemask_epi8(_mm256_permute4x64_epi64(signs, 0xd8));
            }
        }
    }
}

#elif defined(SL_NEON)
void sl_pack_neon(const uint16_t *codes, size_t count, int depth, uint32_t *packed) {
    const uint8x16_t place = vreinterpretq_u8_u64(vdupq_n_u64(0x8040201008040201));
    for (; count--; codes += SL_BANDS) {
        for (int plane = 0; plane < depth; plane++) {
            const uint16x8_t bit = vdupq_n_u16((uint16_t)(1 << plane));
            for (int first = 0; first < SL_BANDS; first += 32) {
                uint8x16_t half[2];
                for (int h = 0; h < 2; h++) {
                    const uint16_t *in = codes + first + 16 * h;
                    const uint8x16_t set =
                        vuzp1q_u8(vreinterpretq_u8_u16(vtstq_u16(vld1q_u16(in), bit)),
                                  vreinterpretq_u8_u16(vtstq_u16(vld1q_u16(in + 8), bit)));
                    half[h] = vandq_u8(set, place);
                }
                uint8x16_t bytes = vpaddq_u8(half[0], half[1]);
                bytes = vpaddq_u8(bytes, bytes);
                *packed++ = vgetq_lane_u32(vreinterpretq_u32_u8(vpaddq_u8(bytes, bytes)), 0);
            }
        }
    }
}
#endif
