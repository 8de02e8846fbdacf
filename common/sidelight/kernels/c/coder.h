/* An adaptive binary arithmetic coder. One routine serves both directions, so the two cannot
 * disagree about a context. */
#ifndef SL_CODER_H
#define SL_CODER_H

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
    if (c->at < c->size) {
        c->bytes[c->at] = (uint8_t)byte;
    }
    c->at++;
}

static inline coder start(int decoding, uint8_t *bytes, size_t size) {
    coder c = {decoding, 0, UINT32_MAX, 0, bytes, size, 0};
    for (int i = 0; decoding && i < 4; i++) {
        c.value = c.value << 8 | next_byte(&c);
    }
    return c;
}

/* The length of the code. If that is more than the room given, the rest was not written. */
static inline size_t finish(coder *c) {
    if (!c->decoding && c->low) {
        put_byte(c, (c->low >> 24) + 1);
    }
    return c->at;
}

/* With this chance of a one, in 65536ths. */
static inline int code_at(coder *c, uint32_t chance, int bit) {
    const uint32_t split = c->low + (uint32_t)((uint64_t)(c->high - c->low) * chance >> 16);
    if (c->decoding) {
        bit = c->value <= split;
    }
    if (bit) {
        c->high = split;
    } else {
        c->low = split + 1;
    }
    while (c->low >> 24 == c->high >> 24) {
        if (c->decoding) {
            c->value = c->value << 8 | next_byte(c);
        } else {
            put_byte(c, c->low >> 24);
        }
        c->low <<= 8;
        c->high = c->high << 8 | 255;
    }
    return bit;
}

/* A context holds the chance of a one in its top 24 bits, and in its low 8 how often it was used.
 * Zero stands for a fresh context, at even odds. */
static inline uint32_t chance_in(uint32_t context) {
    return context & 255 ? context >> 8 : 1u << 23;
}

static inline void learn(uint32_t *context, int bit) {
    const uint32_t uses = *context & 255;
    const uint32_t chance = chance_in(*context);
    const int rate = 31 - __builtin_clz(uses + 3);
    const uint32_t next = bit ? chance + ((0xffffff - chance) >> rate) : chance - (chance >> rate);
    *context = next << 8 | (uses + (uses < 255));
}

static inline int code(coder *c, uint32_t *context, int bit) {
    bit = code_at(c, chance_in(*context) >> 8 | 1, bit);
    learn(context, bit);
    return bit;
}

static inline int even_odds(coder *c, int bit) {
    return code_at(c, 1 << 15 | 1, bit);
}

/* Any number under 2^SL_WIDTHS - 1: its width in unary, in those contexts, then its bits. */
static inline int code_number(coder *c, uint32_t *widths, int value) {
    int width = 0;
    int found = 1;
    while (width < SL_WIDTHS - 1 && code(c, widths + width, (value + 1) >> (width + 1) != 0)) {
        width++;
    }
    while (width--) {
        found = 2 * found + even_odds(c, (value + 1) >> width & 1);
    }
    return found - 1;
}

static inline int code_signed(coder *c, uint32_t *widths, int value) {
    const int size = code_number(c, widths, value < 0 ? -value : value);
    return size && even_odds(c, value < 0) ? -size : size;
}

#endif
