/* Moving blocks between pictures and tiles, and choosing which of them to skip. */
#include "kernels.h"

static inline void load_tile(const sl_picture *x, int row, int column, uint8_t *tile) {
    for (int y = 0; y < 8; y++) {
        memcpy(tile + 8 * y, sl_samples(x, 0, row, column, y), 8);
    }
    for (int y = 0; y < 4; y++) {
        memcpy(tile + 64 + 8 * y, sl_samples(x, 1, row, column, y), 4);
        memcpy(tile + 68 + 8 * y, sl_samples(x, 2, row, column, y), 4);
    }
}

/* Samples are centred on mid-grey. */
void sl_gather(const sl_picture *picture, const int32_t *blocks, size_t count, int16_t *tiles) {
    for (size_t n = 0; n < count; n++, tiles += SL_BANDS) {
        uint8_t tile[SL_BANDS];
        load_tile(picture, blocks[n] / picture->columns, blocks[n] % picture->columns, tile);
        for (int i = 0; i < SL_BANDS; i++) {
            tiles[i] = (int16_t)(tile[i] - 128);
        }
    }
}

/* Fill each block as its mode says; a coded block gets the mean, as a start. */
void sl_compose(const uint8_t *modes, const sl_picture *before, const sl_picture *after,
                const sl_picture *out) {
    for (int row = 0; row < out->rows; row++, modes += out->columns) {
        for (int column = 0, end; column < out->columns; column = end) {
            const int mode = modes[column];
            for (end = column + 1; end < out->columns && modes[end] == mode;) {
                end++;
            }
            for (int p = 0; p < 3; p++) {
                const int side = p ? 4 : 8;
                const int width = (end - column) * side;
                for (int y = 0; y < side; y++) {
                    const uint8_t *a =
                        sl_samples(mode == SL_AFTER ? after : before, p, row, column, y);
                    const uint8_t *b =
                        sl_samples(mode == SL_BEFORE ? before : after, p, row, column, y);
                    uint8_t *to = sl_samples(out, p, row, column, y);
                    for (int i = 0; i < width; i++) {
                        to[i] = (uint8_t)((a[i] + b[i] + 1) >> 1);
                    }
                }
            }
        }
    }
}

/* Each luma sample y becomes (y * scale + bias) / 128, rounded down and kept within a byte. */
void sl_scale_luma(const sl_picture *picture, int scale, int bias, const sl_picture *out) {
    /* Split so that every sum fits 16 bits, and the compiler can use its widest vectors. */
    const int16_t times = (int16_t)(scale >> 7);
    const int16_t plus = (int16_t)(bias >> 7);
    const uint16_t fraction = scale & 127;
    const uint16_t rest = bias & 127;
    const int width = 8 * picture->columns;
    for (int y = 0; y < 8 * picture->rows; y++) {
        const uint8_t *restrict from = sl_samples(picture, 0, 0, 0, y);
        uint8_t *restrict to = sl_samples(out, 0, 0, 0, y);
        for (int x = 0; x < width; x++) {
            const uint16_t part = (uint16_t)(from[x] * fraction + rest) >> 7;
            int16_t value = (int16_t)(from[x] * times + plus + part);
            value = value < 0 ? 0 : value;
            to[x] = (uint8_t)(value > 255 ? 255 : value);
        }
    }
}

/* Whether little energy stands above `floor` in the transform of x - mean(a, b). Noise spreads over
 * all bands and stays under the floor; an object, even a faint one, gathers in a few and stands
 * out. The transform keeps the total, `error`, which often settles the matter. */
static int matches(const sl_kernels *kernels, const uint8_t *x, const uint8_t *a, const uint8_t *b,
                   int64_t error, const sl_basis *basis, int32_t floor, int64_t enough) {
    if (64 * error <= floor + enough) {
        return 1;
    }
    if (64 * error > (int64_t)SL_BANDS * floor + enough) {
        return 0;
    }
    int16_t tile[SL_BANDS];
    for (int i = 0; i < SL_BANDS; i++) {
        tile[i] = (int16_t)(x[i] - ((a[i] + b[i] + 1) >> 1));
    }
    kernels->transform(tile, 1, basis);
    int32_t sum = 0;
    for (int i = 0; i < SL_BANDS; i++) {
        sum += sl_max(tile[i] * tile[i] - floor, 0);
    }
    return sum <= enough;
}

static inline int32_t squared_error(const uint8_t *x, const uint8_t *y) {
    int32_t sum = 0;
    for (int i = 0; i < SL_BANDS; i++) {
        const int16_t difference = (int16_t)(x[i] - y[i]);
        sum += difference * difference;
    }
    return sum;
}

/* The mode of a block whose squared error from the mean is `error`. */
static int mode_of(const sl_kernels *kernels, const sl_picture pictures[3], int column,
                   int64_t error, const sl_basis *basis, int32_t floor, int32_t limit,
                   int busy_neighbours) {
    /* A block that differs from its neighbours costs more to signal, so their mode is favoured. */
    static const int QUARTERS[3] = {6, 4, 3};
    const int64_t enough = (int64_t)limit * QUARTERS[busy_neighbours] / 4;
    if (64 * error <= floor + enough) {
        return SL_MEAN;
    }
    uint8_t x[SL_BANDS], a[SL_BANDS], b[SL_BANDS];
    load_tile(pictures, 0, column, x);
    load_tile(pictures + 1, 0, column, a);
    load_tile(pictures + 2, 0, column, b);
    if (matches(kernels, x, a, b, error, basis, floor, enough)) {
        return SL_MEAN;
    }
    if (pictures[1].plane[0] == pictures[2].plane[0]) {
        return SL_CODED;
    }
    const int32_t to_a = squared_error(x, a);
    const int32_t to_b = squared_error(x, b);
    const uint8_t *nearer = to_a <= to_b ? a : b;
    if (!matches(kernels, x, nearer, nearer, sl_min(to_a, to_b), basis, floor, limit / 2)) {
        return SL_CODED;
    }
    return to_a <= to_b ? SL_BEFORE : SL_AFTER;
}

static sl_picture strip(const sl_picture *picture, int row, int column, int columns) {
    sl_picture part = *picture;
    for (int p = 0; p < 3; p++) {
        part.plane[p] = sl_samples(picture, p, row, column, 0);
    }
    part.rows = 1;
    part.columns = columns;
    return part;
}

/* `floor` and `limit` are energies, in eighths squared. It goes a strip at a time, so that the
 * blocks that need a closer look are still in the cache. */
void sl_choose_modes(const sl_kernels *kernels, const sl_picture *picture, const sl_picture *before,
                     const sl_picture *after, const sl_basis *basis, int32_t floor, int32_t limit,
                     uint8_t *modes) {
    enum { STRIP = 256 };
    const uint32_t harmless = ((uint32_t)floor + (uint32_t)limit) / 64;
    for (int row = 0; row < picture->rows; row++) {
        for (int first = 0; first < picture->columns; first += STRIP) {
            const int count = sl_min(STRIP, picture->columns - first);
            const sl_picture parts[3] = {strip(picture, row, first, count),
                                         strip(before, row, first, count),
                                         strip(after, row, first, count)};
            uint32_t errors[STRIP];
            kernels->compare(parts, parts + 1, parts + 2, errors);
            for (int i = 0; i < count; i++, modes++) {
                *modes = SL_MEAN;
                if (errors[i] <= harmless) {
                    continue;
                }
                const int busy = (first + i && modes[-1]) + (row && modes[-picture->columns]);
                *modes = (uint8_t)mode_of(kernels, parts, i, errors[i], basis, floor, limit, busy);
            }
        }
    }
}
