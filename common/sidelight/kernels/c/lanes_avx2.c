/* The kernels written with `lanes.h`, built a second time for AVX2. */
#if defined(__x86_64__)
#include <immintrin.h>
#include <stdlib.h>
#include <string.h>

#define SL_LANES_AVX2
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#include "list_decode.c"
#include "mixture.c"
#include "network.c"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
