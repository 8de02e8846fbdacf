/* Integer vectors for the LAR kernels: plain, or with SL_LAR_FAST in AVX2 or NEON. Every version
 * gives the same bits. */
#ifndef SL_LAR_LANES_H
#define SL_LAR_LANES_H

#include "kernels.h"

typedef int16_t i16x8 __attribute__((vector_size(16), aligned(2), may_alias));
typedef int32_t i32x4 __attribute__((vector_size(16), aligned(4), may_alias));
typedef uint32_t u32x4 __attribute__((vector_size(16), aligned(4), may_alias));
typedef uint64_t u64x2 __attribute__((vector_size(16), aligned(2), may_alias));

#ifdef SL_LAR_FAST
#define SL_INLINE static inline __attribute__((always_inline))
#else
#define SL_INLINE static inline
#endif

#ifdef __clang__
#define SHUFFLED(type, a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLED(type, a, b, ...) __builtin_shuffle(a, b, (type){__VA_ARGS__})
#endif

/* The 32 features to a prediction, and the weights of three predictions that share them. */
typedef struct {
    i16x8 group[SL_LAR_FEATURES / 8];
} features;
typedef int16_t weights[3][SL_LAR_FEATURES];

/* weighed:  in lanes 0 to 2, each prediction's sum of weights times features; in lane 3, the sum of
 *           the features' squares. All modulo 2^32.
 * learn:    adds to each weight its feature times its prediction's gain / 2^15, rounded. Weights
 *           saturate, and stay at `lowest` or above. No feature is -2^15.
 * narrowed: two vectors as one of 16 bits, saturated.
 * find_symbol: sets each of 16 `starts` to (range * below >> 16) plus its index, and returns the
 *           index of the last that is at most `at`. */
#if defined(SL_LAR_FAST) && defined(__x86_64__)

#define HALF(from, i)                                                                              \
    _mm256_set_m128i((__m128i)(from)->group[2 * i + 1], (__m128i)(from)->group[2 * i])

SL_INLINE i32x4 weighed(const weights by, const features *from) {
    const __m256i a = HALF(from, 0);
    const __m256i b = HALF(from, 1);
    __m256i sums[4];
    for (int d = 0; d < 4; d++) {
        const __m256i first = d < 3 ? _mm256_loadu_si256((const __m256i *)by[d]) : a;
        const __m256i second = d < 3 ? _mm256_loadu_si256((const __m256i *)by[d] + 1) : b;
        sums[d] = _mm256_add_epi32(_mm256_madd_epi16(first, a), _mm256_madd_epi16(second, b));
    }
    const __m256i all =
        _mm256_hadd_epi32(_mm256_hadd_epi32(sums[0], sums[1]), _mm256_hadd_epi32(sums[2], sums[3]));
    return (i32x4)_mm_add_epi32(_mm256_castsi256_si128(all), _mm256_extracti128_si256(all, 1));
}

/* In whole vectors, as they will be read. */
SL_INLINE void keep(features *to, const features *from) {
    for (int i = 0; i < 2; i++) {
        _mm256_storeu_si256((__m256i *)to + i, HALF(from, i));
    }
}

SL_INLINE void learn(weights by, const features *from, i16x8 gains, const int lowest) {
    const __m256i *both = (const __m256i *)from;
    const __m256i halves[2] = {_mm256_loadu_si256(both), _mm256_loadu_si256(both + 1)};
    const __m256i all = _mm256_broadcastq_epi64((__m128i)gains);
    for (int d = 0; d < 3; d++) {
        const __m256i gain =
            _mm256_shuffle_epi8(all, _mm256_set1_epi16((short)(0x100 + 0x202 * d)));
        for (int i = 0; i < 2; i++) {
            __m256i *at = (__m256i *)by[d] + i;
            __m256i moved =
                _mm256_adds_epi16(_mm256_loadu_si256(at), _mm256_mulhrs_epi16(halves[i], gain));
            if (lowest > INT16_MIN) {
                moved = _mm256_max_epi16(moved, _mm256_set1_epi16((short)lowest));
            }
            _mm256_storeu_si256(at, moved);
        }
    }
}

SL_INLINE i16x8 narrowed(i32x4 a, i32x4 b) {
    return (i16x8)_mm_packs_epi32((__m128i)a, (__m128i)b);
}
SL_INLINE i32x4 greater(i32x4 a, i32x4 b) {
    return (i32x4)_mm_max_epi32((__m128i)a, (__m128i)b);
}
SL_INLINE i32x4 lesser(i32x4 a, i32x4 b) {
    return (i32x4)_mm_min_epi32((__m128i)a, (__m128i)b);
}
SL_INLINE i16x8 magnitudes(i16x8 a) {
    return (i16x8)_mm_abs_epi16((__m128i)a);
}

SL_INLINE uint32_t find_symbol(const uint16_t *below, uint32_t range, uint32_t at,
                               uint16_t *starts) {
    const __m256i places = _mm256_setr_epi16(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    const __m256i odds = _mm256_loadu_si256((const __m256i *)below);
    const __m256i all =
        _mm256_add_epi16(_mm256_mulhi_epu16(odds, _mm256_set1_epi16((short)range)), places);
    _mm256_storeu_si256((__m256i *)starts, all);
    const __m256i reached =
        _mm256_cmpeq_epi16(_mm256_min_epu16(all, _mm256_set1_epi16((short)at)), all);
    return (uint32_t)__builtin_popcount((unsigned)_mm256_movemask_epi8(reached) >> 2) >> 1;
}

#elif defined(SL_LAR_FAST)

SL_INLINE i32x4 weighed(const weights by, const features *from) {
    int32x4_t sums[4];
    for (int d = 0; d < 4; d++) {
        sums[d] = vdupq_n_s32(0);
        for (int g = 0; g < 4; g++) {
            const int16x8_t feature = from->group[g];
            const int16x8_t weight = d < 3 ? vld1q_s16(by[d] + 8 * g) : feature;
            sums[d] = vmlal_s16(sums[d], vget_low_s16(weight), vget_low_s16(feature));
            sums[d] = vmlal_high_s16(sums[d], weight, feature);
        }
    }
    return vpaddq_s32(vpaddq_s32(sums[0], sums[1]), vpaddq_s32(sums[2], sums[3]));
}

SL_INLINE void learn(weights by, const features *from, i16x8 gains, const int lowest) {
    for (int d = 0; d < 3; d++) {
        for (int g = 0; g < 4; g++) {
            int16_t *at = by[d] + 8 * g;
            const int16x8_t moved =
                vqaddq_s16(vld1q_s16(at), vqrdmulhq_n_s16(from->group[g], gains[d]));
            vst1q_s16(at,
                      lowest > INT16_MIN ? vmaxq_s16(moved, vdupq_n_s16((int16_t)lowest)) : moved);
        }
    }
}

SL_INLINE i16x8 narrowed(i32x4 a, i32x4 b) {
    return vqmovn_high_s32(vqmovn_s32(a), b);
}
SL_INLINE i32x4 greater(i32x4 a, i32x4 b) {
    return vmaxq_s32(a, b);
}
SL_INLINE i32x4 lesser(i32x4 a, i32x4 b) {
    return vminq_s32(a, b);
}
SL_INLINE i16x8 magnitudes(i16x8 a) {
    return vabsq_s16(a);
}

SL_INLINE uint32_t find_symbol(const uint16_t *below, uint32_t range, uint32_t at,
                               uint16_t *starts) {
    uint16x8_t places = {0, 1, 2, 3, 4, 5, 6, 7};
    uint16x8_t reached = {0};
    for (int i = 0; i < 16; i += 8, places += 8) {
        const uint16x8_t odds = vld1q_u16(below + i);
        const uint16x4_t low = vshrn_n_u32(vmull_n_u16(vget_low_u16(odds), (uint16_t)range), 16);
        const uint16x8_t all =
            vshrn_high_n_u32(low, vmull_high_n_u16(odds, (uint16_t)range), 16) + places;
        vst1q_u16(starts + i, all);
        reached -= vcleq_u16(all, vdupq_n_u16((uint16_t)at));
    }
    return vaddvq_u16(reached) - 1u;
}

#else

SL_INLINE i32x4 weighed(const weights by, const features *from) {
    int16_t feature[SL_LAR_FEATURES];
    memcpy(feature, from, sizeof feature);
    u32x4 sums = {0};
    for (int d = 0; d < 4; d++) {
        const int16_t *weight = d < 3 ? by[d] : feature;
        uint32_t sum = 0;
        for (int i = 0; i < SL_LAR_FEATURES; i++) {
            sum += (uint32_t)(weight[i] * feature[i]);
        }
        sums[d] = sum;
    }
    return (i32x4)sums;
}

SL_INLINE void learn(weights by, const features *from, i16x8 gains, const int lowest) {
    int16_t feature[SL_LAR_FEATURES];
    memcpy(feature, from, sizeof feature);
    for (int d = 0; d < 3; d++) {
        for (int i = 0; i < SL_LAR_FEATURES; i++) {
            by[d][i] = (int16_t)sl_clamp(by[d][i] + ((feature[i] * gains[d] + 16384) >> 15), lowest,
                                         INT16_MAX);
        }
    }
}

SL_INLINE i32x4 greater(i32x4 a, i32x4 b) {
    return a ^ ((a ^ b) & (a < b));
}
SL_INLINE i32x4 lesser(i32x4 a, i32x4 b) {
    return a ^ ((a ^ b) & (a > b));
}
SL_INLINE i16x8 magnitudes(i16x8 a) {
    return (a ^ (a < 0)) - (a < 0);
}

SL_INLINE i16x8 narrowed(i32x4 a, i32x4 b) {
    const i32x4 highest = (i32x4){0} + INT16_MAX;
    a = greater(lesser(a, highest), ~highest);
    b = greater(lesser(b, highest), ~highest);
    return SHUFFLED(i16x8, (i16x8)a, (i16x8)b, 0, 2, 4, 6, 8, 10, 12, 14);
}

SL_INLINE uint32_t find_symbol(const uint16_t *below, uint32_t range, uint32_t at,
                               uint16_t *starts) {
    uint32_t reached = 0;
    for (uint32_t i = 0; i < 16; i++) {
        reached += (starts[i] = (uint16_t)((range * below[i] >> 16) + i)) <= at;
    }
    return reached - 1;
}

#endif

#ifndef HALF
SL_INLINE void keep(features *to, const features *from) {
    *to = *from;
}
#endif

SL_INLINE i32x4 bounded(i32x4 a, int32_t limit) {
    return greater(lesser(a, (i32x4){0} + limit), (i32x4){0} - limit);
}

SL_INLINE void transpose(i32x4 rows[4]) {
    const i32x4 a = SHUFFLED(i32x4, rows[0], rows[1], 0, 4, 1, 5);
    const i32x4 b = SHUFFLED(i32x4, rows[0], rows[1], 2, 6, 3, 7);
    const i32x4 c = SHUFFLED(i32x4, rows[2], rows[3], 0, 4, 1, 5);
    const i32x4 d = SHUFFLED(i32x4, rows[2], rows[3], 2, 6, 3, 7);
    rows[0] = SHUFFLED(i32x4, a, c, 0, 1, 4, 5);
    rows[1] = SHUFFLED(i32x4, a, c, 2, 3, 6, 7);
    rows[2] = SHUFFLED(i32x4, b, d, 0, 1, 4, 5);
    rows[3] = SHUFFLED(i32x4, b, d, 2, 3, 6, 7);
}

/* 256 log2(a), on straight lines between the powers of two, for `a` from 1 to 2^24. A float holds
 * such a number exactly, so this is integer arithmetic by other means. */
SL_INLINE i32x4 logarithms(i32x4 a) {
    typedef float f32x4 __attribute__((vector_size(16)));
    return ((i32x4) __builtin_convertvector(a, f32x4) >> 15) - (127 << 8);
}

SL_INLINE int floor_log2(uint32_t a) {
    return 31 ^ __builtin_clz(a);
}

#endif
