/* Arithmetic coding of block modes, of flags and of blending weights. */
#include "coder.h"

enum { BUSY = 0, CODED = 256, SIDE = 384, SPAN = 510, FRAME = 511 }; /* each question's contexts */
enum { SPAN_BLOCKS = 16 };

static inline int any_busy(const uint8_t *modes, size_t count) {
    uint8_t any = 0;
    for (size_t i = 0; i < count; i++) {
        any |= modes[i];
    }
    return any != 0;
}

/* `modes` is (frames, rows, columns). parents[f] is the earlier map most like map f, or -1. */
size_t sl_code_modes(int decoding, uint32_t *contexts, uint8_t *modes, const int32_t *parents,
                     int frames, int rows, int columns, uint8_t *bytes, size_t size) {
    coder c = start(decoding, bytes, size);
    const size_t area = (size_t)rows * columns;
    for (int f = 0; f < frames; f++) {
        uint8_t *m = modes + f * area;
        const uint8_t *parent = parents[f] < 0 ? NULL : modes + parents[f] * area;
        const uint8_t *last = f ? m - area : NULL;
        if (!code(&c, contexts + FRAME, !decoding && any_busy(m, area))) {
            continue;
        }
        for (int y = 0, i = 0; y < rows; y++) {
            for (int x = 0; x < columns; x++, i++) {
                /* Where all around is quiet, one decision may settle a whole span. */
                if (x % SPAN_BLOCKS == 0) {
                    const int span = sl_min(SPAN_BLOCKS, columns - x);
                    const int quiet = !(x && m[i - 1]) && !(y && any_busy(m + i - columns, span)) &&
                                      !(last && any_busy(last + i, span));
                    if (quiet && !code(&c, contexts + SPAN, any_busy(m + i, span))) {
                        x += span - 1;
                        i += span - 1;
                        continue;
                    }
                }
                const int left = x ? m[i - 1] : 0;
                const int up = y ? m[i - columns] : 0;
                const int around = (x && y && m[i - columns - 1]) + (x > 1 && m[i - 2]) +
                                   (y && x + 1 < columns && m[i - columns + 1]) +
                                   (y > 1 && m[i - 2 * columns]);
                const int above = !parent                 ? 0
                                  : parent[i] == SL_MEAN  ? 1
                                  : parent[i] == SL_CODED ? 3
                                                          : 2;
                const int earlier = last ? last[i] : 0;
                const int ahead = last && ((x + 1 < columns && last[i + 1]) ||
                                           (y + 1 < rows && last[i + columns]));
                const int busy =
                    (!!left + !!up) + 3 * around + 15 * above + 60 * !!earlier + 120 * ahead;
                int mode = SL_MEAN;
                if (code(&c, contexts + BUSY + busy, m[i] != SL_MEAN)) {
                    const int near = left + 4 * up;
                    if (code(&c, contexts + CODED + near + 16 * above + 64 * (earlier == SL_CODED),
                             m[i] == SL_CODED)) {
                        mode = SL_CODED;
                    } else {
                        mode = SL_BEFORE +
                               code(&c, contexts + SIDE + near + 16 * earlier, m[i] == SL_AFTER);
                    }
                }
                if (decoding) {
                    m[i] = (uint8_t)mode;
                }
            }
        }
    }
    return finish(&c);
}

size_t sl_code_flags(int decoding, uint8_t *flags, size_t count, uint8_t *bytes, size_t size) {
    coder c = start(decoding, bytes, size);
    uint32_t contexts[4] = {0};
    for (size_t i = 0, last_two = 0; i < count; i++) {
        const int flag = code(&c, contexts + last_two, flags[i]);
        if (decoding) {
            flags[i] = (uint8_t)flag;
        }
        last_two = (2 * last_two + (size_t)flag) & 3;
    }
    return finish(&c);
}

/* `weights` is (frames, rows, columns), each of three bits. A weight is mostly the one that its
 * neighbours to the left, above and in the frame before agree on; if not, it is spelled out. */
size_t sl_code_weights(int decoding, uint8_t *weights, int frames, int rows, int columns,
                       uint8_t *bytes, size_t size) {
    coder c = start(decoding, bytes, size);
    uint32_t is_usual[4][2] = {{0}};
    uint32_t spelled[8][8] = {{0}};
    const size_t area = (size_t)rows * columns;
    uint8_t *w = weights;
    for (int f = 0; f < frames; f++) {
        for (int y = 0; y < rows; y++) {
            for (int x = 0; x < columns; x++, w++) {
                const int left = x ? w[-1] : y ? w[-columns] : 0;
                const int up = y ? w[-columns] : left;
                const int last = f ? *(w - area) : left;
                const int usual = sl_clamp(last, sl_min(left, up), sl_max(left, up));
                const int spread = sl_max(last, sl_max(left, up)) - sl_min(last, sl_min(left, up));
                int node = 8 + usual;
                if (!code(&c, &is_usual[sl_min(spread, 3)][usual == 7], *w == usual)) {
                    node = 1;
                    for (int bit = 2; bit >= 0; bit--) {
                        node = 2 * node + code(&c, &spelled[usual][node], *w >> bit & 1);
                    }
                }
                if (decoding) {
                    *w = (uint8_t)(node - 8);
                }
            }
        }
    }
    return finish(&c);
}
