/* Eight lanes of arithmetic in the compiler's vector types. A kernel written with them is built
 * twice: for the baseline instruction set, and through `lanes_avx2.c` for AVX2. */
#ifndef SL_LANES_H
#define SL_LANES_H

#include "kernels.h"

#ifdef SL_LANES_AVX2
#define VERSION(name) name##_avx2
#else
#define VERSION(name) name##_plain
#endif

typedef float f8 __attribute__((vector_size(32)));
typedef int32_t i8 __attribute__((vector_size(32)));

#define SIGN INT32_MIN

static inline f8 all(float x) {
    return (f8){x, x, x, x, x, x, x, x};
}
static inline f8 choose(i8 mask, f8 yes, f8 no) {
    return (f8)((mask & (i8)yes) | (~mask & (i8)no));
}
static inline f8 magnitude(f8 x) {
    return (f8)((i8)x & ~SIGN);
}

#ifdef SL_LANES_AVX2
static inline f8 minimum(f8 a, f8 b) {
    return _mm256_min_ps(a, b);
}
static inline f8 maximum(f8 a, f8 b) {
    return _mm256_max_ps(a, b);
}
static inline int signs(i8 x) {
    return _mm256_movemask_ps((f8)x);
}
static inline f8 permute(f8 x, i8 from) {
    return _mm256_permutevar8x32_ps(x, (__m256i)from);
}
#else
static inline f8 minimum(f8 a, f8 b) {
    return choose(a < b, a, b);
}
static inline f8 maximum(f8 a, f8 b) {
    return choose(a > b, a, b);
}
static inline int signs(i8 x) {
    int bits = 0;
    for (int lane = 0; lane < 8; lane++) {
        bits |= (x[lane] < 0) << lane;
    }
    return bits;
}
static inline f8 permute(f8 x, i8 from) {
    f8 out = x;
    for (int lane = 0; lane < 8; lane++) {
        out[lane] = x[from[lane]];
    }
    return out;
}
#endif

/* The greatest lane, in every lane. */
static inline f8 greatest(f8 x) {
    x = maximum(x, permute(x, (i8){4, 5, 6, 7, 0, 1, 2, 3}));
    x = maximum(x, permute(x, (i8){2, 3, 0, 1, 6, 7, 4, 5}));
    return maximum(x, permute(x, (i8){1, 0, 3, 2, 5, 4, 7, 6}));
}

/* Up to eight floats; lanes past the end repeat the first. */
static inline f8 load(const float *from, size_t left) {
    f8 x;
    if (left >= 8) {
        return memcpy(&x, from, sizeof x), x;
    }
    float some[8];
    for (size_t i = 0; i < 8; i++) {
        some[i] = from[i < left ? i : 0];
    }
    return memcpy(&x, some, sizeof x), x;
}

static inline void store(float *to, size_t left, f8 x) {
    if (left >= 8) {
        memcpy(to, &x, sizeof x);
    } else {
        for (size_t i = 0; i < left; i++) {
            to[i] = x[i];
        }
    }
}

/* e^x for x <= 0, to about six digits, and never below e^-40: denormals are slow. */
static inline f8 decay(f8 x) {
    const f8 power = maximum(x, all(-40)) * 1.44269504f;
    const i8 whole = __builtin_convertvector(power - 0.5f, i8);
    const f8 r = (power - __builtin_convertvector(whole, f8)) * 0.69314718f;
    const f8 series =
        1 + r * (1 + r * (1 / 2.f +
                          r * (1 / 6.f + r * (1 / 24.f + r * (1 / 120.f + r * (1 / 720.f))))));
    return series * (f8)((whole + 127) << 23);
}

/* ln(1 + x) for -0.3 <= x <= 1, from the series of artanh. */
static inline f8 log_near_one(f8 x) {
    const f8 z = x / (x + 2);
    const f8 zz = z * z;
    return z * (2 + zz * (2 / 3.f +
                          zz * (2 / 5.f + zz * (2 / 7.f + zz * (2 / 9.f + zz * (2 / 11.f))))));
}

/* ln(x) for x > 0. */
static inline f8 logarithm(f8 x) {
    const i8 exponent = ((i8)x - 0x3f3504f3) >> 23;
    const f8 mantissa = (f8)((i8)x - exponent * (1 << 23));
    return __builtin_convertvector(exponent, f8) * 0.69314718f + log_near_one(mantissa - 1);
}

#endif
