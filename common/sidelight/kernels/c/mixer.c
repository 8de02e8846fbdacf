/* The mixer's tables. They are part of the formats, so they are made without floating point. */
#include "mixer.h"

int16_t sl_logits[4096], sl_chances[4096], sl_costs[4096];

__attribute__((constructor)) static void fill_tables(void) {
    const uint64_t one = 1u << 30;
    const uint64_t decay = 1069555701; /* exp(-1 / 256) */
    uint64_t odds = one;
    for (int logit = 0; logit < 2048; logit++, odds = odds * decay >> 30) {
        const int chance = sl_min((int)((4096 * one + (one + odds) / 2) / (one + odds)), 4095);
        sl_chances[2048 + logit] = (int16_t)chance;
        sl_chances[2048 - logit] = (int16_t)(4096 - chance);
    }
    for (int chance = 0, logit = -2047; chance < 4096; chance++) {
        while (logit < 2047 && sl_chances[2048 + logit] < chance) {
            logit++;
        }
        sl_logits[chance] = (int16_t)logit;
        /* Each squaring gives one more bit of the logarithm. */
        int whole = 31 - __builtin_clz(chance | 1);
        int logarithm = whole;
        uint64_t rest = (uint64_t)(chance | !chance) << (30 - whole);
        for (int bit = 0; bit < 8; bit++) {
            rest = rest * rest >> 30;
            logarithm = 2 * logarithm + (int)(rest >> 31);
            rest >>= rest >> 31;
        }
        sl_costs[chance] = (int16_t)(12 * 256 - logarithm);
    }
}
