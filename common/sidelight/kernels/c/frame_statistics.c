/* What a few blocks say about a whole picture: how much has changed, and how the light has. */
#include <math.h>

#include "kernels.h"

/* The value that `rank` of the others lie under, by Hoare's selection. */
static float ranked(const float *unsorted, int count, int rank) {
    float values[SL_SAMPLED_BLOCKS];
    memcpy(values, unsorted, (size_t)count * sizeof *values);
    for (int low = 0, high = count - 1; low < high;) {
        const float pivot = values[rank];
        int i = low;
        int j = high;
        while (i <= j) {
            while (values[i] < pivot) {
                i++;
            }
            while (values[j] > pivot) {
                j--;
            }
            if (i > j) {
                break;
            }
            const float swapped = values[i];
            values[i++] = values[j];
            values[j--] = swapped;
        }
        if (j < rank) {
            low = i;
        }
        if (rank < i) {
            high = j;
        }
    }
    return values[rank];
}

static float middle(const float *values, int count) {
    return ranked(values, count, count / 2);
}

/* `previous` holds the luma of the same blocks of the last picture, and is brought up to date. */
void sl_measure_frame(const sl_picture *picture, const int32_t *blocks, int count, float threshold,
                      uint8_t *previous, sl_frame_statistics *found) {
    float shifts[SL_SAMPLED_BLOCKS] = {0};
    float changes[SL_SAMPLED_BLOCKS] = {0};
    for (int n = 0; n < count; n++, previous += 64) {
        const int row = blocks[n] / picture->columns;
        const int column = blocks[n] % picture->columns;
        uint8_t now[64];
        for (int y = 0; y < 8; y++) {
            memcpy(now + 8 * y, sl_samples(picture, 0, row, column, y), 8);
        }
        int32_t sum = 0;
        int32_t shift = 0;
        int32_t squares = 0;
        for (int i = 0; i < 64; i++) {
            const int16_t difference = (int16_t)(now[i] - previous[i]);
            sum += now[i];
            shift += difference;
            squares += difference * difference;
        }
        memcpy(previous, now, 64);
        found->levels[n] = (float)sum / 64 - 128;
        shifts[n] = (float)shift / 64;
        changes[n] = (float)squares / 64;
    }
    const float common = middle(shifts, count);
    int moving = 0;
    for (int n = 0; n < count; n++) {
        changes[n] += common * (common - 2 * shifts[n]);
        moving += changes[n] > threshold;
    }
    found->count = count;
    found->moving = (float)moving / (float)count;
    found->quiet = ranked(changes, count, count / 6);
    found->median = middle(changes, count);
}

/* Least squares, weighted again three times so that blocks where something moved count for little.
 */
sl_light sl_fit_light(const sl_frame_statistics *picture, const sl_frame_statistics *reference) {
    const int count = sl_min(picture->count, reference->count);
    const float *levels = reference->levels;
    float change[SL_SAMPLED_BLOCKS] = {0};
    float miss[SL_SAMPLED_BLOCKS] = {0};
    for (int n = 0; n < count; n++) {
        change[n] = picture->levels[n] - levels[n];
    }
    float gain = 0;
    float shift = middle(change, count);
    float typical = 0;
    if (fabsf(shift) < 0.4f) {
        return (sl_light){0, 0, 1}; /* it would be lost in rounding */
    }
    for (int round = 0;; round++) {
        for (int n = 0; n < count; n++) {
            miss[n] = fabsf(change[n] - gain * levels[n] - shift);
        }
        typical = middle(miss, count);
        if (round == 3) {
            break;
        }
        double w = 0;
        double x = 0;
        double y = 0;
        double xx = 0;
        double xy = 0;
        for (int n = 0; n < count; n++) {
            const float variance = typical * typical + 0.05f + miss[n] * miss[n];
            const double weight = 1 / (variance * variance);
            w += weight;
            x += weight * levels[n];
            y += weight * change[n];
            xx += weight * levels[n] * levels[n];
            xy += weight * levels[n] * change[n];
        }
        x /= w;
        y /= w;
        gain = (float)((xy / w - x * y) / (xx / w - x * x + 4)); /* a flat scene shows no gain */
        shift = (float)(y - gain * x);
    }
    for (int n = 0; n < count; n++) {
        miss[n] = fabsf(change[n]);
    }
    return (sl_light){gain, shift, typical / middle(miss, count)};
}
