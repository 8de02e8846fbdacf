"""Tunes the process's memory allocator for a steady flow of frames.

The tuning uses glibc and Linux. Where the C library lacks a function, its call does nothing.
"""

import ctypes
import gc

# Parameters of mallopt, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
# An option of prctl, from Linux's prctl.h.
_PR_SET_THP_DISABLE = 41

_MAX_REUSED_BYTES = 16 << 20  # a larger allocation is mapped on its own, and unmapped when freed
_MAX_IDLE_BYTES = 64 << 20  # that may stay free at the top of the heap


def keep_freed_memory() -> None:
    """Reuse freed memory. Otherwise each frame's pages go back to the kernel and fault in again."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, _MAX_REUSED_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _MAX_IDLE_BYTES)


def use_single_arena() -> None:
    """Make all threads share one heap. Call this before any thread starts.

    Otherwise each thread keeps idle memory at the top of its own heap, out of malloc_trim's reach.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)


def release_free_memory() -> None:
    """Give the kernel back all the memory that is no longer in use.

    A closed connection leaves a few objects in reference cycles. They hold large arrays, and the
    garbage collector is slow to get to them. glibc also keeps the free gaps inside its heap.
    """
    gc.collect()
    if malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        malloc_trim(0)


def disable_huge_pages() -> None:
    """Turn off transparent huge pages. x264 asks for them, and then holds megabytes unused."""
    if prctl := getattr(ctypes.CDLL(None), "prctl", None):
        prctl(_PR_SET_THP_DISABLE, *map(ctypes.c_ulong, (1, 0, 0, 0)))
