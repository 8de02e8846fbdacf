/* The LAR tile coder, built a second time for AVX2 or NEON. */
#if defined(__x86_64__)
#include <immintrin.h>
#include <stdlib.h>
#include <string.h>
#define SL_LAR_FAST avx2
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,bmi,bmi2,lzcnt,popcnt"))),                \
                             apply_to = function)
#else
#pragma GCC target("avx2,bmi,bmi2,lzcnt,popcnt")
#endif
#include "lar_tile.c"
#ifdef __clang__
#pragma clang attribute pop
#endif

#elif defined(__aarch64__)
#define SL_LAR_FAST neon
#include "lar_tile.c"
#endif
