/* Compares each SIMD kernel of the camera and of LAR with the plain one, on random and worst-case
 * input at odd sizes. It needs no Python, so it also runs for ARM under qemu. Each buffer ends at a
 * page that faults, which catches an overrun even where the sanitisers cannot go. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "kernels.h"

static int extreme; /* whether values are drawn from the ends of their range alone */

static int draw(int low, int high) {
    return extreme ? (rand() & 1 ? low : high) : low + rand() % (high - low + 1);
}

static void *guarded(size_t size) {
    const size_t page = (size_t)sysconf(_SC_PAGESIZE), room = (size / page + 1) * page;
    uint8_t *start =
        mmap(NULL, room + page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED || mprotect(start + room, page, PROT_NONE)) {
        abort();
    }
    return start + room - size;
}

static void *copy_of(const void *data, size_t size) {
    return memcpy(guarded(size), data, size);
}

static void expect_same(const char *kernel, const void *a, const void *b, size_t size) {
    if (!memcmp(a, b, size)) {
        return;
    }
    printf("%s differs from the plain version\n", kernel);
    exit(1);
}

static sl_picture picture(int rows, int columns) {
    sl_picture x = {.rows = rows, .columns = columns};
    for (int p = 0; p < 3; p++) {
        const int side = p ? 4 : 8, padding = rand() % 5;
        x.stride[p] = side * columns + padding;
        const size_t size = (size_t)(x.stride[p] * side * rows - padding);
        x.plane[p] = guarded(size);
        for (size_t i = 0; i < size; i++) {
            x.plane[p][i] = (uint8_t)draw(0, 255);
        }
    }
    return x;
}

static void check_compare(const sl_kernels *plain, const sl_kernels *fast, int columns) {
    const int rows = 1 + rand() % 3;
    const size_t size = sizeof(uint32_t) * rows * columns;
    const sl_picture x = picture(rows, columns), a = picture(rows, columns),
                     b = picture(rows, columns);
    uint32_t *expected = guarded(size), *found = guarded(size);
    plain->compare(&x, &a, &b, expected);
    fast->compare(&x, &a, &b, found);
    expect_same("compare", expected, found, size);
}

/* These have no other version: what is checked is that no vector leads outside a picture. */
static void check_haar(int columns) {
    const int rows = 1 + rand() % 5, count = 2 * ((rows + 1) / 2) * ((columns + 1) / 2);
    const int reach = rand() & 1 ? SL_HAAR_FARTHEST : 20;
    const sl_picture a = picture(rows, columns), b = picture(rows, columns);
    int16_t *vectors = guarded(sizeof(int16_t) * count);
    for (int i = 0; i < count; i++) {
        vectors[i] = (int16_t)draw(-reach, reach);
    }
    sl_haar_shift(&a, vectors, &b);
    sl_haar_return(&a, vectors, guarded((size_t)64 * rows * columns), &b);
    sl_haar_match(&a, &b, 3, vectors);
}

static void check_tiles(const sl_kernels *plain, const sl_kernels *fast, size_t count) {
    const size_t size = sizeof(int16_t) * SL_BANDS * count;
    sl_basis basis;
    for (int i = 0; i < 64; i++) {
        basis.luma[i / 8][i % 8] = (int16_t)draw(-2896, 2896);
        basis.chroma[i / 8][i % 8] = (int16_t)draw(-2896, 2896);
    }
    int16_t *expected = guarded(size);
    for (size_t i = 0; i < SL_BANDS * count; i++) {
        expected[i] = (int16_t)draw(-255, 255);
    }
    int16_t *found = copy_of(expected, size);
    plain->transform(expected, count, &basis);
    fast->transform(found, count, &basis);
    expect_same("transform", expected, found, size);

    uint16_t scale[SL_BANDS], rounding[SL_BANDS], seen[2][SL_BANDS] = {{0}};
    for (int i = 0; i < SL_BANDS; i++) {
        scale[i] = (uint16_t)draw(9, 13107);
        rounding[i] = 24576 / scale[i];
    }
    plain->quantise(expected, count, scale, rounding, seen[0]);
    fast->quantise(found, count, scale, rounding, seen[1]);
    expect_same("quantise", expected, found, size);
    expect_same("quantise", seen[0], seen[1], sizeof seen[0]);

    const int depth = draw(0, 14);
    const size_t packed = sizeof(uint32_t) * 3 * depth * count;
    uint32_t *planes[2] = {guarded(packed), guarded(packed)};
    plain->pack((uint16_t *)expected, count, depth, planes[0]);
    fast->pack((uint16_t *)found, count, depth, planes[1]);
    expect_same("pack", planes[0], planes[1], packed);
}

static void check_polar(const sl_kernels *plain, const sl_kernels *fast, int order) {
    const size_t size = (size_t)1 << (order - 3);
    uint8_t *expected = guarded(size);
    for (size_t i = 0; i < size; i++) {
        expected[i] = (uint8_t)draw(0, 255);
    }
    uint64_t *found = copy_of(expected, size);
    plain->polar((uint64_t *)expected, order);
    fast->polar(found, order);
    expect_same("polar", expected, found, size);
}

static void check_combine(const sl_kernels *plain, const sl_kernels *fast, size_t size) {
    const int count = rand() % 6;
    const size_t stride = size + rand() % 3;
    uint8_t *rows = guarded(count * stride), *factors = guarded(count), *expected = guarded(size);
    for (size_t i = 0; i < count * stride; i++) {
        rows[i] = (uint8_t)draw(0, 255);
    }
    for (int i = 0; i < count; i++) {
        factors[i] = (uint8_t)draw(0, 255);
    }
    for (size_t i = 0; i < size; i++) {
        expected[i] = (uint8_t)draw(0, 255);
    }
    uint8_t *found = copy_of(expected, size);
    plain->combine(expected, rows, stride, factors, count, size);
    fast->combine(found, rows, stride, factors, count, size);
    expect_same("combine", expected, found, size);
}

/* With any model at all, so that weights saturate and sums wrap. */
static void check_lar(const sl_kernels *plain, const sl_kernels *fast, int round) {
    const int rows = 1 + rand() % 9, columns = 1 + rand() % 21, reach = 1 << rand() % 21;
    const size_t count = 16 * (size_t)rows * columns, size = sizeof(int32_t) * count;
    const size_t nodes = (size_t)((rows + 1) / 2 * ((columns + 1) / 2)), room = 13 * count + 64;
    static sl_lar_model model;
    for (int i = 0; i < 4 * 3 * SL_LAR_FEATURES; i++) {
        const int limit = round % 4 ? 2000 : INT16_MAX;
        model.value[i % 4][i / 4 % 3][i / 12] = (int16_t)draw(-limit, limit);
        model.spread[i % 4][i / 4 % 3][i / 12] = (int16_t)draw(0, limit);
    }
    for (int i = 0; i < SL_LAR_CONTEXTS * 16; i++) {
        model.counts[i / 16][i % 16] = (uint32_t)draw(0, 9999);
    }
    int32_t *original = guarded(size), *parents = guarded(size / 4);
    for (size_t i = 0; i < count; i++) {
        original[i] = draw(-reach, reach);
    }
    sl_lar_halve(original, rows, columns, parents);
    sl_lar_tile tile = {rows,
                        columns,
                        1 + round / 2 % 4,
                        parents,
                        NULL,
                        memset(guarded(nodes), 1, nodes),
                        guarded(nodes),
                        {1, 1 + rand() % 99, 1, 2},
                        {0, rand() % 15, 3, 0},
                        48,
                        0,
                        0};
    for (size_t i = 0; i < nodes; i++) {
        tile.split[i] = rand() & 1;
    }

    sl_lar_layer layers[2][2];
    int32_t *coded[2];
    for (int set = 0; set < 2; set++) {
        for (int i = 0; i < 2; i++) {
            layers[set][i] = (sl_lar_layer){&model, guarded(room), room};
        }
        tile.samples = coded[set] = copy_of(original, size);
        (set ? fast : plain)->lar_encode(&tile, layers[set]);
    }
    for (int i = 0; i < 2; i++) {
        expect_same("lar_encode", layers[0][i].bytes, layers[1][i].bytes, layers[0][i].size);
        layers[0][i].bytes = copy_of(layers[0][i].bytes, layers[0][i].size);
    }
    tile.samples = guarded(size);
    fast->lar_decode(&tile, layers[0], 2);
    expect_same("lar_decode", coded[0], tile.samples, size);
}

int print_shape_codes(void);

int main(int count, char **words) {
    if (count > 1 && !strcmp(words[1], "shapes")) {
        return print_shape_codes();
    }
    for (int set = 1; sl_kernel_set(set); set++) {
        for (int round = 0; round < 200; round++) {
            extreme = round & 1;
            check_compare(sl_kernel_set(0), sl_kernel_set(set), 1 + round / 2 % 19);
            check_haar(1 + round / 2 % 19);
            check_tiles(sl_kernel_set(0), sl_kernel_set(set), (size_t)round / 2 % 7);
            check_polar(sl_kernel_set(0), sl_kernel_set(set), 8 + round / 2 % 9);
            check_combine(sl_kernel_set(0), sl_kernel_set(set), (size_t)round * 3 / 2);
            check_lar(sl_kernel_set(0), sl_kernel_set(set), round);
        }
        printf("%s agrees\n", sl_kernel_set(set)->name);
    }
    return 0;
}
