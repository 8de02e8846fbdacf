"""Sets up the process's memory for a steady flow of frames."""

import ctypes
import gc

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # glibc's names for mallopt
_SET_THP_DISABLE = 41  # Linux's, for prctl
_LARGEST_REUSED = 16 << 20
_MOST_IDLE = 64 << 20


def keep_freed_memory() -> None:
    """Otherwise each frame's pages go back to the kernel, and are faulted in again for the next."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED)
        mallopt(_TRIM_THRESHOLD, _MOST_IDLE)


def use_single_arena() -> None:
    """Otherwise each thread keeps idle memory at the top of its own, out of malloc_trim's reach.
    Call it before threads start.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_ARENA_MAX, 1)


def release_free_memory() -> None:
    """An ended connection leaves a few objects in cycles that hold large arrays, which the
    collector is in no hurry about. And glibc keeps the gaps in its heap.
    """
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def disable_huge_pages() -> None:
    """x264 asks for them, and then holds megabytes that it never touches."""
    if prctl := getattr(ctypes.CDLL(None), "prctl", None):
        prctl(_SET_THP_DISABLE, *map(ctypes.c_ulong, (1, 0, 0, 0)))
