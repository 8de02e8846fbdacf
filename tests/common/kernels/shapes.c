/* Codes the maps on standard input, and prints each code in hexadecimal after decoding it again.
 * `test_builds.py` holds that against the same on its own processor. */
#include <stdio.h>
#include <stdlib.h>

#include "outline.h"

enum { WIDTH = 160, HEIGHT = 120, AREA = WIDTH * HEIGHT, LEVELS = 6 };

static uint8_t bytes[4 * AREA], classes[SL_CHAIN_HISTORIES], steps[4][AREA];
static uint16_t samples[4][AREA], scratch[AREA];
static int32_t loops[4][4 * 999], values[AREA];
static sl_chain_model models[2];

static void show(int64_t size) {
    while (size > 0 && !bytes[size - 1]) {
        size--;
    }
    for (int64_t i = 0; i < size; i++) {
        printf("%02x", bytes[i]);
    }
    printf("\n");
}

static void expect(int is_so) {
    if (!is_so) {
        exit(1);
    }
}

/* Halfway between two squares, the roots of the sides are averaged: those of 40 and 160 give 90. */
static void check_geodesic(void) {
    for (int i = 0; i < 640; i++) {
        steps[0][i] = (uint8_t)(i / 40), steps[1][i] = (uint8_t)(i / 160);
    }
    const curve c =
        sl_geodesic(&(loop){0, 0, 1, 160, steps[0]}, &(loop){0, 0, 1, 640, steps[1]}, 4);
    point far = {0, 0};
    for (int i = 0; i < c.length; i++) {
        far = (point){sl_max(far.x, c.points[i].x), sl_max(far.y, c.points[i].y)};
    }
    expect(abs(far.x - 16 * 90) < 16 * 5 && abs(far.y - 16 * 90) < 16 * 5);
}

int print_shape_codes(void) {
    check_geodesic();
    expect(fread(models, sizeof *models, 1, stdin) && fread(classes, sizeof classes, 1, stdin) &&
           fread(samples, sizeof samples, 1, stdin));
    models[1] = models[0];
    const sl_map canvas = {scratch, WIDTH, HEIGHT}, depth = {samples[3], WIDTH, HEIGHT};
    sl_outline none = {0}, outlines[4];
    for (int i = 0; i < 4; i++) {
        outlines[i] = (sl_outline){loops[i], steps[i], 0, 0, 999, AREA, 0};
    }
    for (int i = 0; i < 3; i++) { /* alone, from the first, and between the two */
        sl_chain_setting setting = {
            models, classes, i ? outlines : &none, i > 1 ? outlines + 1 : &none, 4, 2};
        expect(sl_trace(&(sl_map){samples[i], WIDTH, HEIGHT}, &canvas, outlines + i));
        const int64_t size =
            sl_code_outline(0, &setting, outlines + i, &canvas, bytes, sizeof bytes);
        setting.model++;
        expect(sl_code_outline(1, &setting, outlines + 3, &canvas, bytes, (size_t)size) >= 0 &&
               !memcmp(scratch, samples[i], sizeof scratch));
        show(size);
    }
    const int64_t size = sl_code_raster(0, &depth, 65535, NULL, bytes, sizeof bytes);
    expect(sl_code_raster(1, &canvas, 65535, NULL, bytes, (size_t)size) >= 0 &&
           !memcmp(scratch, samples[3], sizeof scratch));
    show(size);
    const sl_map objects = {samples[0], WIDTH, HEIGHT};
    for (int i = 0; i < AREA; i++) {
        values[i] = samples[3][i];
    }
    sl_object_wavelet(0, &objects, LEVELS, values);
    show((int64_t)sl_code_object_bands(0, &objects, LEVELS, values, bytes, sizeof bytes));
    return 0;
}
