/* Overlapped block motion compensation: each sample blends its own block's prediction with those
 * made by the vectors of the nearest blocks, so that no edge shows where the vectors differ. */
#include "window.h"

/* A block's share of each sample along one side; the rest goes to the nearer neighbour. */
static const float OWN[8] = {0.60f, 0.78f, 0.92f, 0.99f, 0.99f, 0.92f, 0.78f, 0.60f};
static const float OWN_CHROMA[4] = {0.69f, 0.96f, 0.96f, 0.69f};

static inline float share(const float *centre, int side, int i, int towards) {
    if (!towards) {
        return centre[i];
    }
    return (towards < 0) == (i < side / 2) ? 1 - centre[i] : 0;
}

static void predict(const sl_reference *luma, const sl_picture *picture, int row, int column,
                    vector v, float *tile) {
    uint8_t window[256];
    fetch(luma, row, column, v, window);
    for (int y = 0; y < 8; y++) {
        for (int x = 0; x < 8; x++) {
            tile[8 * y + x] = window[16 * (y + 4) + x + 4];
        }
    }

    v = scaled(v, luma->scale); /* for chroma, these are eighths of a sample */
    const float fx = (float)(v.x & 7) / 8;
    const float fy = (float)(v.y & 7) / 8;
    int xs[5];
    for (int x = 0; x < 5; x++) {
        xs[x] = sl_clamp(4 * column + (v.x >> 3) + x, 0, 4 * picture->columns - 1);
    }
    float across[5][8];
    for (int y = 0; y < 5; y++) {
        const int at = sl_clamp(4 * row + (v.y >> 3) + y, 0, 4 * picture->rows - 1);
        for (int p = 1; p < 3; p++) {
            const uint8_t *line = picture->plane[p] + at * picture->stride[p];
            for (int x = 0; x < 4; x++) {
                across[y][4 * p - 4 + x] =
                    line[xs[x]] + fx * (float)(line[xs[x + 1]] - line[xs[x]]);
            }
        }
    }
    for (int y = 0; y < 4; y++) {
        for (int x = 0; x < 8; x++) {
            tile[64 + 8 * y + x] = across[y][x] + fy * (across[y + 1][x] - across[y][x]);
        }
    }
}

/* Tiles come out centred on mid-grey. A neighbour that is not active stands still. */
void sl_compensate(const sl_reference *luma, const sl_picture *picture, const uint8_t *active,
                   const int16_t *vectors, const int32_t *blocks, size_t count, float *tiles) {
    float shares[9][SL_BANDS];
    for (int k = 0; k < 9; k++) {
        for (int i = 0; i < SL_BANDS; i++) {
            shares[k][i] = i < 64
                               ? share(OWN, 8, i / 8, k / 3 - 1) * share(OWN, 8, i % 8, k % 3 - 1)
                               : share(OWN_CHROMA, 4, i / 8 - 8, k / 3 - 1) *
                                     share(OWN_CHROMA, 4, i % 4, k % 3 - 1);
        }
    }
    for (size_t n = 0; n < count; n++, tiles += SL_BANDS) {
        const int row = blocks[n] / luma->columns;
        const int column = blocks[n] % luma->columns;
        const vector centre = vector_at(vectors, blocks[n]);
        float base[SL_BANDS], other[SL_BANDS];
        predict(luma, picture, row, column, centre, base);
        for (int i = 0; i < SL_BANDS; i++) {
            tiles[i] = base[i] - 128;
        }
        vector last = centre;
        for (int k = 0; k < 9; k++) {
            const int y = row + k / 3 - 1;
            const int x = column + k % 3 - 1;
            const int block = y * luma->columns + x;
            if (y < 0 || y >= luma->rows || x < 0 || x >= luma->columns) {
                continue;
            }
            const vector v = active[block] ? vector_at(vectors, block) : (vector){0, 0};
            if (same(v, centre)) {
                continue;
            }
            if (!same(v, last)) {
                predict(luma, picture, row, column, last = v, other);
            }
            for (int i = 0; i < SL_BANDS; i++) {
                tiles[i] += shares[k][i] * (other[i] - base[i]);
            }
        }
    }
}
