/* Adaptive binary arithmetic coding of block modes and of flags.
 * One routine serves both directions, so the two cannot disagree about a context. */
#include "kernels.h"

typedef struct {
    int decoding;
    uint32_t low, high, value;
    uint8_t *bytes;
    size_t size, at;
} coder;

static inline uint8_t next_byte(coder *c) {
    const size_t at = c->at++;
    return at < c->size ? c->bytes[at] : 0;
}

static inline void put_byte(coder *c, uint32_t byte) {
    if (c->at < c->size) c->bytes[c->at] = (uint8_t)byte;
    c->at++;
}

static coder start(int decoding, uint8_t *bytes, size_t size) {
    coder c = {decoding, 0, UINT32_MAX, 0, bytes, size, 0};
    for (int i = 0; decoding && i < 4; i++) c.value = c.value << 8 | next_byte(&c);
    return c;
}

/* The length of the code. If that is more than the room given, the rest was not written. */
static size_t finish(coder *c) {
    if (!c->decoding && c->low) put_byte(c, (c->low >> 24) + 1);
    return c->at;
}

/* A context holds the chance of a one in its top 24 bits, and in its low 8 how often it was used.
 * Zero stands for a fresh context, at even odds. */
static inline int code(coder *c, uint32_t *context, int bit) {
    const uint32_t uses = *context & 255, chance = uses ? *context >> 8 : 1u << 23;
    const uint32_t split = c->low + (uint32_t)((uint64_t)(c->high - c->low) * (chance >> 8 | 1) >> 16);
    if (c->decoding) bit = c->value <= split;
    if (bit) c->high = split;
    else c->low = split + 1;
    while (c->low >> 24 == c->high >> 24) {
        if (c->decoding) c->value = c->value << 8 | next_byte(c);
        else put_byte(c, c->low >> 24);
        c->low <<= 8;
        c->high = c->high << 8 | 255;
    }
    const int rate = 31 - __builtin_clz(uses + 3);
    const uint32_t next = bit ? chance + ((0xffffff - chance) >> rate) : chance - (chance >> rate);
    *context = next << 8 | (uses + (uses < 255));
    return bit;
}

enum { BUSY = 0, CODED = 256, SIDE = 384, SPAN = 510, FRAME = 511 }; /* each question's contexts */
enum { SPAN_BLOCKS = 16 };

static inline int any_busy(const uint8_t *modes, size_t count) {
    uint8_t any = 0;
    for (size_t i = 0; i < count; i++) any |= modes[i];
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
        if (!code(&c, contexts + FRAME, !decoding && any_busy(m, area))) continue;
        for (int y = 0, i = 0; y < rows; y++)
            for (int x = 0; x < columns; x++, i++) {
                /* Where all around is quiet, one decision may settle a whole span. */
                if (x % SPAN_BLOCKS == 0) {
                    const int span = sl_min(SPAN_BLOCKS, columns - x);
                    const int quiet = !(x && m[i - 1]) && !(y && any_busy(m + i - columns, span)) &&
                                      !(last && any_busy(last + i, span));
                    if (quiet && !code(&c, contexts + SPAN, any_busy(m + i, span))) {
                        x += span - 1, i += span - 1;
                        continue;
                    }
                }
                const int left = x ? m[i - 1] : 0, up = y ? m[i - columns] : 0;
                const int around = (x && y && m[i - columns - 1]) + (x > 1 && m[i - 2]) +
                                   (y && x + 1 < columns && m[i - columns + 1]) +
                                   (y > 1 && m[i - 2 * columns]);
                const int above = !parent ? 0 : parent[i] == SL_MEAN ? 1 : parent[i] == SL_CODED ? 3 : 2;
                const int earlier = last ? last[i] : 0;
                const int ahead = last && ((x + 1 < columns && last[i + 1]) ||
                                           (y + 1 < rows && last[i + columns]));
                const int busy = (!!left + !!up) + 3 * around + 15 * above + 60 * !!earlier + 120 * ahead;
                int mode = SL_MEAN;
                if (code(&c, contexts + BUSY + busy, m[i] != SL_MEAN)) {
                    const int near = left + 4 * up;
                    if (code(&c, contexts + CODED + near + 16 * above + 64 * (earlier == SL_CODED),
                             m[i] == SL_CODED))
                        mode = SL_CODED;
                    else
                        mode = SL_BEFORE + code(&c, contexts + SIDE + near + 16 * earlier, m[i] == SL_AFTER);
                }
                if (decoding) m[i] = (uint8_t)mode;
            }
    }
    return finish(&c);
}

size_t sl_code_flags(int decoding, uint8_t *flags, size_t count, uint8_t *bytes, size_t size) {
    coder c = start(decoding, bytes, size);
    uint32_t contexts[4] = {0};
    for (size_t i = 0, last_two = 0; i < count; i++) {
        const int flag = code(&c, contexts + last_two, flags[i]);
        if (decoding) flags[i] = (uint8_t)flag;
        last_two = (2 * last_two + (size_t)flag) & 3;
    }
    return finish(&c);
}
