/* A USB webcam at /dev/video77, for a process that preloads this library.
 *
 * It films a clock: each frame shows the time of its capture as `numbered.py` draws numbers.
 * The file named by WEBCAM_STATE says how it behaves, by its first letter:
 *
 *   o  well, except that the first frame after each start is flagged as damaged
 *   d  every other frame is damaged: flagged, or short, in turn
 *   s  silent: it is there, and no frame comes
 *   h  hung: a request for a frame does not return, even from a non-blocking descriptor
 *
 * Without that file the camera is unplugged.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/videodev2.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { WIDTH = 160, HEIGHT = 48, BITS = 20, RATE = 10 };
enum { FRAME_BYTES = WIDTH * HEIGHT * 2, BUFFER_BYTES = 16384, BUFFERS = 4 };

static int device = -1;
static int is_blocking;
static int is_queued[BUFFERS];
static unsigned frames_given;
static double next_frame_at;

static double seconds(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

static int state(void) {
    FILE *file = fopen(getenv("WEBCAM_STATE"), "r");
    if (!file) {
        return 0;
    }
    int letter = fgetc(file);
    fclose(file);
    return letter;
}

static int fail(int cause) {
    errno = cause;
    return -1;
}

static void draw_the_time(int index) {
    unsigned long number = (unsigned long)(100 * seconds(CLOCK_REALTIME)) % (1 << BITS);
    unsigned long code = number ^ number >> 1;
    unsigned char yuyv[FRAME_BYTES];
    memset(yuyv, 128, sizeof yuyv);
    for (int y = 0; y < 16; y++) {
        for (int x = 0; x < WIDTH; x++) {
            yuyv[2 * (y * WIDTH + x)] = code >> x / 8 & 1 ? 220 : 30;
        }
    }
    if (pwrite(device, yuyv, sizeof yuyv, (off_t)index * BUFFER_BYTES) < 0) {
        abort();
    }
}

static int dequeue(struct v4l2_buffer *buffer) {
    int now;
    while ((now = state()) == 'h' || now == 's' || seconds(CLOCK_MONOTONIC) < next_frame_at) {
        if (!is_blocking && now != 'h') {
            return fail(EAGAIN);
        }
        usleep(5000);
    }
    if (!now) {
        return fail(ENODEV);
    }
    int index = 0;
    while (index < BUFFERS && !is_queued[index]) {
        index++;
    }
    if (index == BUFFERS) {
        return fail(EINVAL);
    }

    double captured_at = seconds(CLOCK_MONOTONIC);
    next_frame_at = ((long)(captured_at * RATE) + 1.0) / RATE;
    is_queued[index] = 0;
    draw_the_time(index);
    buffer->index = index;
    buffer->timestamp.tv_sec = (long)captured_at;
    buffer->timestamp.tv_usec = (long)(1e6 * (captured_at - (long)captured_at));
    int is_flagged = frames_given == 0 || (now == 'd' && frames_given % 4 == 0);
    int is_short = now == 'd' && frames_given % 4 == 2;
    buffer->flags = is_flagged ? V4L2_BUF_FLAG_ERROR : 0;
    buffer->bytesused = is_short ? FRAME_BYTES / 3 : FRAME_BYTES;
    frames_given++;
    return 0;
}

int ioctl(int descriptor, unsigned long request, ...) {
    va_list arguments;
    va_start(arguments, request);
    void *argument = va_arg(arguments, void *);
    va_end(arguments);
    if (descriptor != device || _IOC_TYPE(request) != 'V') {
        return syscall(SYS_ioctl, descriptor, request, argument);
    }

    struct v4l2_buffer *buffer = argument;
    switch ((unsigned)request) {
    case VIDIOC_QUERYCAP:
        ((struct v4l2_capability *)argument)->capabilities =
            V4L2_CAP_VIDEO_CAPTURE | V4L2_CAP_STREAMING;
        return 0;
    case VIDIOC_G_INPUT:
        *(int *)argument = 0;
        return 0;
    case VIDIOC_G_FMT:
    case VIDIOC_S_FMT:
        ((struct v4l2_format *)argument)->fmt.pix = (struct v4l2_pix_format){
            WIDTH, HEIGHT, V4L2_PIX_FMT_YUYV, V4L2_FIELD_NONE, 2 * WIDTH, FRAME_BYTES};
        return 0;
    case VIDIOC_G_PARM:
        ((struct v4l2_streamparm *)argument)->parm.capture.timeperframe =
            (struct v4l2_fract){1, 30}; /* as webcams claim, however little light there is */
        return 0;
    case VIDIOC_REQBUFS:
        ((struct v4l2_requestbuffers *)argument)->count = BUFFERS;
        return 0;
    case VIDIOC_QUERYBUF:
        buffer->length = BUFFER_BYTES;
        buffer->m.offset = buffer->index * BUFFER_BYTES;
        return 0;
    case VIDIOC_QBUF:
        is_queued[buffer->index] = 1;
        return 0;
    case VIDIOC_DQBUF:
        return dequeue(buffer);
    case VIDIOC_ENUMINPUT:
    case VIDIOC_S_INPUT:
    case VIDIOC_STREAMON:
    case VIDIOC_STREAMOFF:
        return 0;
    default:
        return fail(ENOTTY);
    }
}

static int open_path(const char *path, int flags, va_list arguments) {
    if (strcmp(path, "/dev/video77")) {
        return syscall(SYS_openat, AT_FDCWD, path, flags, va_arg(arguments, int));
    }
    if (!state()) {
        return fail(ENOENT);
    }
    is_blocking = !(flags & O_NONBLOCK);
    frames_given = 0;
    device = memfd_create("webcam", 0);
    return ftruncate(device, BUFFERS * BUFFER_BYTES) ? -1 : device;
}

int open(const char *path, int flags, ...) {
    va_list arguments;
    va_start(arguments, flags);
    int descriptor = open_path(path, flags, arguments);
    va_end(arguments);
    return descriptor;
}

int open64(const char *path, int flags, ...) __attribute__((alias("open")));
