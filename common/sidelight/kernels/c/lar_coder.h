/* The arithmetic coder of a LAR substream. It codes a whole symbol, one of 16, in each step. Its
 * range has 16 bits, so the decoder finds a symbol with one vector product and no division. Bits
 * that no model could shorten bypass it, and are packed from the substream's end backwards. */
#ifndef SL_LAR_CODER_H
#define SL_LAR_CODER_H

#include "lar_lanes.h"

#define SYMBOLS SL_LAR_SYMBOLS
#define ESCAPE (SYMBOLS - 1)
#define ALL_ODDS 65500    /* short of 2^16, which leaves room to give each symbol one more */
#define RECOUNT_EVERY 128 /* symbols of one context */

/* The symbols seen in one context. */
typedef struct {
    _Alignas(64) uint32_t counts[SYMBOLS];
    uint16_t below[SYMBOLS]; /* the odds of all the symbols before each */
    uint32_t fresh_for;
} symbol_counts;

typedef struct {
    uint8_t *bytes;
    size_t size, front, back; /* bytes used so far from each end */
    /* The encoder's lower bound ends at bit 0, and has `held` bits above the range's 16. The
     * decoder's distance from that bound starts at bit 63, and has `held` bits below them. */
    uint64_t window;
    int held;
    uint32_t range; /* from 2^15 to 2^16 - 1 */
    uint64_t raw;
    int raw_held;
} coder;

/* Four bytes, highest first. Those outside the substream are zeros. */
static inline uint32_t word_at(const uint8_t *bytes, size_t size, size_t at) {
    uint32_t word = 0;
    if (at < size && size - at >= 4) {
        return memcpy(&word, bytes + at, 4), __builtin_bswap32(word);
    }
    for (size_t i = at; i != at + 4; i++) {
        word = word << 8 | (i < size ? bytes[i] : 0);
    }
    return word;
}

/* Write the low `count` bytes of `value`, and carry what is above them into those before. */
static inline void put_bytes(uint8_t *to, uint64_t value, int count) {
    for (ptrdiff_t i = count - 1; i >= 0 || value; i--, value >>= 8) {
        to[i] = (uint8_t)(value += i < 0 ? to[i] : 0);
    }
}

SL_INLINE coder open_coder(const int decoding, uint8_t *bytes, size_t size) {
    coder c = {.bytes = bytes, .size = size, .range = UINT16_MAX};
    if (decoding) {
        c.window = (uint64_t)word_at(bytes, size, 0) << 32;
        c.front = 4;
        c.held = 16;
    }
    return c;
}

/* Keep the part of the range from `start` up to `stop`. */
SL_INLINE void narrow(const int decoding, coder *c, uint32_t start, uint32_t stop) {
    const int bits = __builtin_clz(stop - start) - 16;
    c->range = (stop - start) << bits;
    if (decoding) {
        c->window = (c->window - ((uint64_t)start << 48)) << bits;
        if (__builtin_expect((c->held -= bits) >= 0, 1)) {
            return;
        }
        c->window |= (uint64_t)word_at(c->bytes, c->size, c->front) << (16 - c->held);
        c->held += 32;
    } else {
        c->window = (c->window + start) << bits;
        if (__builtin_expect((c->held += bits) < 32, 1)) {
            return;
        }
        c->held -= 32;
        put_bytes(c->bytes + c->front, c->window >> (16 + c->held), 4);
        c->window &= (1ull << (16 + c->held)) - 1;
    }
    c->front += 4;
}

/* Up to 31 bits. */
SL_INLINE uint32_t code_raw(const int decoding, coder *c, uint32_t value, int count) {
    const uint32_t mask = (1u << count) - 1;
    if (decoding) {
        if (__builtin_expect(c->raw_held < count, 0)) {
            c->raw |= (uint64_t)word_at(c->bytes, c->size, c->size - (c->back += 4)) << c->raw_held;
            c->raw_held += 32;
        }
        value = (uint32_t)c->raw;
        c->raw >>= count;
        c->raw_held -= count;
    } else {
        c->raw |= (uint64_t)(value & mask) << c->raw_held;
        if (__builtin_expect((c->raw_held += count) >= 32, 0)) {
            put_bytes(c->bytes + c->size - (c->back += 4), (uint32_t)c->raw, 4);
            c->raw >>= 32;
            c->raw_held -= 32;
        }
    }
    return value & mask;
}

/* Ends the code so that it stays in range whatever bytes follow. Returns the bytes used. */
SL_INLINE size_t close_coder(coder *c) {
    const int is_used = c->front || c->held || c->range != UINT16_MAX;
    const int count = is_used ? (c->held + 9) / 8 : 0;
    const int raw_count = (c->raw_held + 7) / 8;
    if (is_used) {
        put_bytes(c->bytes + c->front, (c->window + 0x3fff) >> 14 << (8 * count - c->held - 2),
                  count);
    }
    put_bytes(c->bytes + c->size - (c->back += (size_t)raw_count), c->raw, raw_count);
    memmove(c->bytes + c->front + count, c->bytes + c->size - c->back, c->back);
    return c->front + (size_t)count + c->back;
}

/* `odds` is the chance of a 0, and follows the flags. */
SL_INLINE int code_flag(const int decoding, coder *c, uint16_t *odds, int flag, int rate_shift) {
    const uint32_t cut = c->range * (uint32_t)sl_clamp(*odds, 16, ALL_ODDS) >> 16;
    if (decoding) {
        flag = c->window >> 48 >= cut;
    }
    narrow(decoding, c, flag ? cut : 0, flag ? c->range : cut);
    *odds = (uint16_t)(*odds + (((flag ? 0 : UINT16_MAX) - *odds) >> rate_shift));
    return flag;
}

/* A running average of the symbols would be too noisy for such short streams, so they are counted,
 * and the counts turned into odds now and then. */
static __attribute__((noinline)) void recount(symbol_counts *context) {
    uint64_t sum = 1;
    uint64_t below = 0;
    for (int i = 0; i < SYMBOLS; i++) {
        sum += context->counts[i];
    }
    const uint64_t share = ((uint64_t)ALL_ODDS << 32) / sum;
    for (int i = 0; i < SYMBOLS; below += context->counts[i++]) {
        context->below[i] = (uint16_t)(below * share >> 32);
    }
    context->fresh_for = RECOUNT_EVERY;
}

SL_INLINE uint32_t start_of(const symbol_counts *context, uint32_t symbol, uint32_t range) {
    return symbol < SYMBOLS ? (range * context->below[symbol] >> 16) + symbol : range;
}

SL_INLINE uint32_t code_symbol(const int decoding, coder *c, symbol_counts *context,
                               uint32_t symbol) {
    if (decoding) {
        _Alignas(64) uint16_t starts[SYMBOLS + 1];
        starts[SYMBOLS] = (uint16_t)c->range;
        symbol = find_symbol(context->below, c->range, (uint32_t)(c->window >> 48), starts);
        narrow(decoding, c, starts[symbol], starts[symbol + 1]);
    } else {
        narrow(decoding, c, start_of(context, symbol, c->range),
               start_of(context, symbol + 1, c->range));
    }
    context->counts[symbol] += SL_LAR_COUNT;
    if (__builtin_expect(!--context->fresh_for, 0)) {
        recount(context);
    }
    return symbol;
}

/* A number's high part is a symbol, and its lowest `shift` bits are raw. After the last symbol the
 * high part goes on, as an exponential Golomb code of order 2. */
SL_INLINE uint32_t code_number(const int decoding, coder *c, symbol_counts *context, int shift,
                               uint32_t number) {
    uint32_t high =
        code_symbol(decoding, c, context, number >> shift < ESCAPE ? number >> shift : ESCAPE);
    if (__builtin_expect(high == ESCAPE, 0)) {
        const uint32_t rest = (number >> shift) - ESCAPE + 4;
        int length = 2;
        while (length < 28 && code_raw(decoding, c, rest >> length > 1, 1)) {
            length++;
        }
        high = (1u << length | code_raw(decoding, c, rest, length)) + ESCAPE - 4;
    }
    return high << shift | code_raw(decoding, c, number, shift);
}

#endif
