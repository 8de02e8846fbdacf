/* What a few blocks say about a whole picture: how much has changed, and how the light has. */
#include <math.h>

#include "kernels.h"

/* For each of `blocks`: its mean luma, centred on mid-grey, and its luma's mean squared difference
 * from `kept`, which holds the same blocks of the last picture and is brought up to date. */
void sl_survey(const sl_picture *picture, const int32_t *blocks, size_t count, uint8_t *kept,
               float *levels, float *changes) {
    for (size_t n = 0; n < count; n++, kept += 64) {
        const int row = blocks[n] / picture->columns, column = blocks[n] % picture->columns;
        uint8_t now[64];
        for (int y = 0; y < 8; y++) memcpy(now + 8 * y, sl_samples(picture, 0, row, column, y), 8);
        int32_t sum = 0, squares = 0;
        for (int i = 0; i < 64; i++) {
            const int16_t difference = (int16_t)(now[i] - kept[i]);
            sum += now[i];
            squares += difference * difference;
        }
        memcpy(kept, now, 64);
        levels[n] = (float)sum / 64 - 128;
        changes[n] = (float)squares / 64;
    }
}

/* The median of values from -256 to 256, by halving, to a sixtieth or so. */
static float middle(const float *values, size_t count) {
    float guess = 0;
    for (float step = 128; step > 0.01f; step /= 2) {
        uint32_t below = 0;
        for (size_t n = 0; n < count; n++) below += values[n] < guess;
        guess += 2 * below > count ? -step : step;
    }
    return guess;
}

/* Fit levels - reference = gain * reference + shift, so that blocks where something moved count
 * for little. Writes the gain, the shift, and the share of the typical error that they leave. */
void sl_fit_light(const float *levels, const float *reference, size_t count, float *fit) {
    float change[SL_SURVEY] = {0}, miss[SL_SURVEY] = {0};
    for (size_t n = 0; n < count; n++) change[n] = levels[n] - reference[n];
    float gain = 0, shift = middle(change, count), typical = 0;
    fit[0] = fit[1] = 0, fit[2] = 1;
    if (fabsf(shift) < 0.4f) return; /* it would be lost in rounding */
    for (int round = 0;; round++) {
        for (size_t n = 0; n < count; n++) miss[n] = fabsf(change[n] - gain * reference[n] - shift);
        typical = middle(miss, count);
        if (round == 3) break;
        double w = 0, x = 0, y = 0, xx = 0, xy = 0;
        for (size_t n = 0; n < count; n++) {
            const float doubt = typical * typical + 0.05f + miss[n] * miss[n];
            const double weight = 1 / (doubt * doubt);
            w += weight, x += weight * reference[n], y += weight * change[n];
            xx += weight * reference[n] * reference[n], xy += weight * reference[n] * change[n];
        }
        x /= w, y /= w;
        gain = (float)((xy / w - x * y) / (xx / w - x * x + 4)); /* a flat scene shows no gain */
        shift = (float)(y - gain * x);
    }
    for (size_t n = 0; n < count; n++) miss[n] = fabsf(change[n]);
    fit[0] = gain, fit[1] = shift, fit[2] = typical / middle(miss, count);
}
