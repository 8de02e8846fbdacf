/* What the kernels share among themselves. */
#ifndef SL_KERNELS_H
#define SL_KERNELS_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "api.h"

#if defined(__x86_64__)
#define SL_AVX2 __attribute__((target("avx2,fma")))
#ifndef SL_LANES_AVX2
#include <immintrin.h>
#endif
#elif defined(__aarch64__)
#define SL_NEON
#include <arm_neon.h>
#endif

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "Sidelight's kernels need a little-endian processor"
#endif

#define SL_DECLARE_CAMERA(set)                                                                     \
    void sl_compare_##set(const sl_picture *, const sl_picture *, const sl_picture *, uint32_t *); \
    void sl_transform_##set(int16_t *, size_t, const sl_basis *);                                  \
    void sl_quantise_##set(int16_t *, size_t, const uint16_t *, const uint16_t *, uint16_t *);     \
    void sl_pack_##set(const uint16_t *, size_t, int, uint32_t *);                                 \
    void sl_polar_##set(uint64_t *, int);                                                          \
    void sl_combine_##set(uint8_t *, const uint8_t *, size_t, const uint8_t *, int, size_t);       \
    int sl_lar_encode_##set(const sl_lar_tile *, sl_lar_layer *);                                  \
    int sl_lar_decode_##set(const sl_lar_tile *, sl_lar_layer *, int)
#define SL_DECLARE_SERVER(set)                                                                     \
    void sl_network_##set(const sl_net *, const float *, const float *, const float *,             \
                          const float *, size_t, size_t, float *);                                 \
    void sl_likelihoods_##set(const float *, size_t, size_t, const int32_t *, const float *,       \
                              float, float *, float *, float *);                                   \
    void sl_mean_within_##set(const float *, size_t, const float *, const float *, float *);       \
    int sl_list_decode_##set(const float *, const uint8_t *, int, uint8_t *, float *)

SL_DECLARE_CAMERA(plain);
SL_DECLARE_CAMERA(avx2);
SL_DECLARE_CAMERA(neon);
SL_DECLARE_SERVER(plain);
SL_DECLARE_SERVER(avx2);

static inline int sl_min(int a, int b) {
    return a < b ? a : b;
}
static inline int sl_max(int a, int b) {
    return a > b ? a : b;
}
static inline int sl_clamp(int x, int low, int high) {
    return sl_min(sl_max(x, low), high);
}

/* Row `y` of plane `p` in the block at (row, column). */
static inline uint8_t *sl_samples(const sl_picture *picture, int p, int row, int column, int y) {
    const int side = p ? 4 : 8;
    return picture->plane[p] + (row * side + y) * picture->stride[p] + column * side;
}

#endif
