/* The tables of kernels, and which of them this processor can run. */
#include "kernels.h"

#define TABLE(camera, server)                                                                      \
    {#camera,                                                                                      \
     sl_compare_##camera,                                                                          \
     sl_transform_##camera,                                                                        \
     sl_quantise_##camera,                                                                         \
     sl_pack_##camera,                                                                             \
     sl_polar_##camera,                                                                            \
     sl_combine_##camera,                                                                          \
     sl_network_##server,                                                                          \
     sl_likelihoods_##server,                                                                      \
     sl_mean_within_##server,                                                                      \
     sl_list_decode_##server,                                                                      \
     sl_lar_encode_##camera,                                                                       \
     sl_lar_decode_##camera}

const sl_kernels *sl_kernel_set(int index) {
    static const sl_kernels plain = TABLE(plain, plain);
    if (index == 0) {
        return &plain;
    }
#if defined(SL_AVX2)
    static const sl_kernels avx2 = TABLE(avx2, avx2);
    const int has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
                         __builtin_cpu_supports("bmi2");
    if (index == 1 && has_avx2) {
        return &avx2;
    }
#elif defined(SL_NEON)
    /* The server's kernels are written in vector types, which the compiler turns into NEON. */
    static const sl_kernels neon = TABLE(neon, plain);
    if (index == 1) {
        return &neon;
    }
#endif
    return NULL;
}
