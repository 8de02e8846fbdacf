/* Between a picture's pixels and the samples of a LAR pyramid. */
#include "lar_block.h"

/* From limited-range video, in 2^-13: red from Cr, green from Cb and from Cr, blue from Cb. */
static const int64_t MATRICES[2][4] = {{13075, -3209, -6660, 16525}, {14686, -1747, -4366, 17305}};
#define LUMA_GAIN 9539

SL_INLINE int32_t third(int32_t a) {
    return (int32_t)(((int64_t)a * 21845 + 32768) >> 16);
}

SL_INLINE void decorrelate(int32_t p[4], const int colour) {
    const int32_t red = p[0];
    const int32_t green = p[1];
    const int32_t blue = p[2];
    const int32_t purple = blue + ((red - blue) >> 1);
    if (colour == SL_LAR_GREEN) {
        p[0] = green;
        p[1] = red - green;
        p[2] = blue - green;
    }
    if (colour == SL_LAR_OPPONENT) {
        p[0] = purple + third(green - purple);
        p[1] = red - blue;
        p[2] = green - purple;
    }
}

SL_INLINE void to_rgb(int32_t p[4], const int colour, int fraction) {
    const int32_t a = p[0];
    const int32_t b = p[1];
    const int32_t c = p[2];
    if (colour == SL_LAR_GREEN) {
        p[0] = a + b;
        p[1] = a;
        p[2] = a + c;
    } else if (colour == SL_LAR_OPPONENT) {
        const int32_t purple = a - third(c);
        const int32_t blue = purple - (b >> 1);
        p[0] = blue + b;
        p[1] = purple + c;
        p[2] = blue;
    } else if (colour != SL_LAR_PLAIN) {
        const int64_t *m = MATRICES[colour == SL_LAR_BT709];
        const int64_t y = (int64_t)LUMA_GAIN * (a - (16 << fraction)) + 4096;
        const int32_t cb = b - (128 << fraction);
        const int32_t cr = c - (128 << fraction);
        p[0] = (int32_t)((y + m[0] * cr) >> 13);
        p[1] = (int32_t)((y + m[1] * cb + m[2] * cr) >> 13);
        p[2] = (int32_t)((y + m[3] * cb) >> 13);
    }
}

SL_INLINE int is_alpha(int channel, int channels) {
    return channels % 2 == 0 && channel == channels - 1;
}

SL_INLINE void take(const sl_lar_pixels form, const uint8_t *from, int32_t *to, size_t count) {
    for (size_t i = 0; i < count; i++, to += 4) {
        int32_t p[4] = {0};
        for (int c = 0; c < form.channels; c++) {
            const size_t at = i * form.channels + c;
            p[c] = form.max_value > 255 ? ((const uint16_t *)from)[at] : from[at];
            if (is_alpha(c, form.channels)) {
                continue;
            }
            p[c] = (form.slack ? (p[c] + form.slack) / (2 * form.slack + 1) : p[c])
                   << form.fraction;
        }
        decorrelate(p, form.colour);
        for (int c = 0; c < 4; c++) {
            to[c] = p[c];
        }
    }
}

SL_INLINE void give(const sl_lar_pixels form, const int32_t *from, uint8_t *to, size_t count) {
    for (size_t i = 0; i < count; i++, from += 4) {
        int32_t p[4] = {from[0], from[1], from[2], from[3]};
        to_rgb(p, form.colour, form.fraction);
        for (int c = 0; c < form.channels; c++) {
            const int exact = is_alpha(c, form.channels);
            const int fraction = exact ? 0 : form.fraction;
            int value = sl_clamp((p[c] + (1 << fraction >> 1)) >> fraction, 0, form.max_value);
            if (form.slack && !exact) {
                value = sl_min(value * (2 * form.slack + 1), form.max_value);
            }
            if (form.max_value > 255) {
                ((uint16_t *)to)[i * form.channels + c] = (uint16_t)value;
            } else {
                to[i * form.channels + c] = (uint8_t)value;
            }
        }
    }
}

/* Lossless 8-bit RGB gets a loop of its own, with everything known to the compiler. */
static const sl_lar_pixels USUAL = {.channels = 3, .max_value = 255, .colour = SL_LAR_GREEN};

void sl_lar_from_pixels(const sl_lar_pixels *form, const void *pixels, int32_t *samples,
                        size_t count) {
    if (memcmp(form, &USUAL, sizeof USUAL)) {
        take(*form, pixels, samples, count);
    } else {
        take(USUAL, pixels, samples, count);
    }
}

void sl_lar_to_pixels(const sl_lar_pixels *form, const int32_t *samples, void *pixels,
                      size_t count) {
    if (memcmp(form, &USUAL, sizeof USUAL)) {
        give(*form, samples, pixels, count);
    } else {
        give(USUAL, samples, pixels, count);
    }
}

void sl_lar_halve(const int32_t *samples, int rows, int columns, int32_t *parents) {
    for (int y = 0; y < rows; y++) {
        const i32x4 *upper = (const i32x4 *)samples + 4 * (size_t)y * columns;
        i32x4 *to = (i32x4 *)parents + (size_t)y * columns;
        i32x4 details[DETAILS];
        for (int x = 0; x < columns; x++) {
            to[x] = split_block(upper + 2 * x, upper + 2 * (columns + x), details);
        }
    }
}
