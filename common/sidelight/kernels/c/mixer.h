/* Logistic mixing, in integers. A chance is in 4096ths, and a logit in 256ths. */
#ifndef SL_MIXER_H
#define SL_MIXER_H

#include "coder.h"

extern int16_t sl_logits[4096], sl_chances[4096], sl_costs[4096]; /* the last in 256ths of a bit */

static inline int logit_in(uint32_t context) {
    return sl_logits[chance_in(context) >> 12];
}

/* Weights are in 65536ths. */
static inline int mixed(const int32_t *weights, const int *inputs, int count) {
    int64_t sum = 0;
    for (int i = 0; i < count; i++) {
        sum += (int64_t)weights[i] * inputs[i];
    }
    return sl_chances[2048 + sl_clamp((int)(sum >> 16), -2047, 2047)];
}

static inline void train(int32_t *weights, const int *inputs, int count, int error, int shift) {
    for (int i = 0; i < count; i++) {
        weights[i] = sl_clamp(weights[i] + ((inputs[i] * error + (1 << (shift - 1))) >> shift),
                              -(1 << 20), 1 << 20);
    }
}

static inline uint32_t root_of(uint64_t square) {
    uint32_t root = 0;
    for (int bit = (63 - __builtin_clzll(square | 1)) / 2; bit >= 0; bit--) {
        if ((uint64_t)(root | 1u << bit) * (root | 1u << bit) <= square) {
            root |= 1u << bit;
        }
    }
    return root;
}

#endif
