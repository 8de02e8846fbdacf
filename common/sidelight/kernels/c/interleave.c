/* Where each bit of a stage lies in its codeword, and the way bits get in and out. */
#include "kernels.h"

/* A permutation of 0..2^order-1: an odd multiplier and an XOR with a shift are each invertible. */
static inline uint32_t place_of(uint32_t i, int order) {
    const uint32_t mask = (1u << order) - 1;
    i = i * 0x9e3779b1u & mask;
    i ^= i >> order / 2;
    i = i * 0x85ebca6bu & mask;
    return i ^ i >> order / 2;
}

void sl_places(int order, int32_t *places) {
    for (uint32_t i = 0; i < 1u << order; i++) {
        places[i] = (int32_t)place_of(i, order);
    }
}

/* Bit `plane` of `band` in the n-th of `blocks` is bit (first_row[band] + plane) * count + n of
 * the stage. Bands with a negative first row are left out. Few bits are set, so only those move. */
void sl_interleave(const uint32_t *packed, int depth, const int32_t *blocks, size_t count,
                   const int32_t *first_row, int order, uint64_t *word) {
    uint32_t wanted[3] = {0};
    for (int band = 0; band < SL_BANDS; band++) {
        if (first_row[band] >= 0) {
            wanted[band / 32] |= 1u << band % 32;
        }
    }
    for (size_t n = 0; n < count; n++) {
        const uint32_t *planes = packed + (size_t)blocks[n] * depth * 3;
        for (int plane = 0; plane < depth; plane++) {
            for (int third = 0; third < 3; third++) {
                for (uint32_t set = *planes++ & wanted[third]; set; set &= set - 1) {
                    const size_t row = (size_t)first_row[32 * third + __builtin_ctz(set)] + plane;
                    const uint32_t place = place_of((uint32_t)(row * count + n), order);
                    word[place / 64] |= (uint64_t)1 << place % 64;
                }
            }
        }
    }
}

/* The bits of `word` at `places`, lowest bit first, into zeroed bytes. */
void sl_pick(const uint64_t *word, int order, const uint16_t *places, size_t count, uint8_t *bits) {
    for (size_t i = 0; i < count; i++) {
        const unsigned place = places[i] & ((1u << order) - 1);
        bits[i / 8] |= (uint8_t)((word[place / 64] >> place % 64 & 1) << i % 8);
    }
}
