/* Arithmetic coding of the quantised coefficients of blocks that are sent by themselves. */
#include "coder.h"

enum { CLASSES = 16, UNARY = 3, WIDEST = 15 };

typedef struct {
    uint32_t any[CLASSES][3], nonzero[CLASSES][3], larger[CLASSES][UNARY], width[WIDEST];
} model;

/* A value that is not zero: its sign, then its size in unary, then the rest as a Golomb code. */
static int code_value(coder *c, model *m, int class, int value) {
    const int is_negative = even_odds(c, value < 0);
    const int size = value < 0 ? -value : value;
    int found = 1;
    while (found <= UNARY && code(c, &m->larger[class][found - 1], size > found)) {
        found++;
    }
    if (found > UNARY) {
        const int rest = sl_max(size - UNARY, 1);
        int width = 0;
        int bits = 1;
        while (width < WIDEST && code(c, &m->width[width], rest >> (width + 1) != 0)) {
            width++;
        }
        while (width--) {
            bits = 2 * bits + even_odds(c, rest >> width & 1);
        }
        found = UNARY + bits;
    }
    return is_negative ? -found : found;
}

/* `indices` is (count, 96). `bands` lists the bands by rising class, and `classes` is by band.
 * The means, classes 0 and 1, are coded as changes from the block before. Each later class starts
 * with whether anything is left. */
size_t sl_code_indices(int decoding, int32_t *indices, size_t count, const int32_t *bands,
                       const int32_t *classes, uint8_t *bytes, size_t size) {
    coder c = start(decoding, bytes, size);
    model m = {0};
    int32_t means[SL_BANDS] = {0};
    for (; count--; indices += SL_BANDS) {
        int end = SL_BANDS;
        int seen = 0;
        int recent = 0;
        while (!decoding && end && !indices[bands[end - 1]]) {
            end--;
        }
        for (int i = 0, last_class = 0; i < SL_BANDS; i++) {
            const int band = bands[i];
            const int class = classes[band] % CLASSES;
            if (class != last_class && class > 1) {
                if (!code(&c, &m.any[class][sl_min(recent, 2)], i < end)) {
                    break;
                }
                recent = 0;
            }
            last_class = class;
            int value = indices[band] - means[band];
            const int busy = sl_min((seen + 1) / (1 + class / 3) / 2 + (recent > 0), 2);
            value = code(&c, &m.nonzero[class][busy], value != 0) ? code_value(&c, &m, class, value)
                                                                  : 0;
            if (decoding) {
                indices[band] = sl_clamp(means[band] + value, -8192, 8191);
            }
            if (class <= 1) {
                means[band] = indices[band];
            } else if (value) {
                seen++, recent++;
            }
        }
    }
    return finish(&c);
}
