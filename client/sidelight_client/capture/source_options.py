"""Checks the options that are given to a source. FFmpeg ignores those that it does not know."""

import argparse
import ctypes
import difflib
import logging
from collections.abc import Collection, Iterable, Iterator
from fractions import Fraction

import av

from sidelight.errors import SidelightError
from sidelight_client.capture.timing import parse_rate

log = logging.getLogger(__name__)

_AV_OPT_TYPE_CONST = 11  # a named value of an option, not an option
_TRANSPORTS = {"http": ("tcp",), "https": ("tcp", "tls"), "rtsps": ("tls",), "rtmp": ("tcp",)}


class _AVOption(ctypes.Structure):
    """The first fields of FFmpeg's AVOption."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("help", ctypes.c_char_p),
        ("offset", ctypes.c_int),
        ("type", ctypes.c_int),
    )


class _AVInputFormat(ctypes.Structure):
    """The first fields of FFmpeg's AVInputFormat."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("long_name", ctypes.c_char_p),
        ("flags", ctypes.c_int),
        ("extensions", ctypes.c_char_p),
        ("codec_tag", ctypes.c_void_p),
        ("priv_class", ctypes.c_void_p),
    )


def rate_option(options: dict[str, str], default: Fraction) -> Fraction:
    try:
        return parse_rate(options["framerate"]) if "framerate" in options else default
    except argparse.ArgumentTypeError as error:
        raise SidelightError(f"framerate: {error}") from None


def warn_of_unused(given: Iterable[str], known: Collection[str], label: str) -> None:
    for name in given:
        if name in known:
            continue
        nearest = difflib.get_close_matches(name.lower().lstrip("-"), known, 1, 0.7)
        if name in ("framerate", "fps", "r", "rate") and "framerate" not in known:
            hint = "; --fps lowers the rate of any source"
        else:
            hint = f'; did you mean "{nearest[0]}"?' if nearest else ""
        log.warning('the source option "%s" is unknown to %s, and is ignored%s', name, label, hint)


def ffmpeg_options(demuxer: str, scheme: str) -> set[str]:
    """Return the options that FFmpeg takes for this demuxer, behind this scheme of URL.

    PyAV does not list them, so they are read from the libraries that it has loaded.
    """
    ffmpeg = ctypes.CDLL(av._core.__file__)
    ffmpeg.avformat_get_class.restype = ctypes.c_void_p
    ffmpeg.avio_protocol_get_class.restype = ctypes.c_void_p
    ffmpeg.av_find_input_format.restype = ctypes.POINTER(_AVInputFormat)
    ffmpeg.av_opt_next.restype = ctypes.POINTER(_AVOption)

    classes = [ffmpeg.avformat_get_class()]
    if found := ffmpeg.av_find_input_format(demuxer.partition(",")[0].encode()):
        classes.append(found.contents.priv_class)
    for protocol in (scheme or "file", *_TRANSPORTS.get(scheme, ())):
        classes.append(ffmpeg.avio_protocol_get_class(protocol.encode()))
    names = {name for av_class in classes if av_class for name in _names(ffmpeg, av_class)}
    return names | {"rw_timeout"}  # every protocol takes this one


def _names(ffmpeg: ctypes.CDLL, av_class: int) -> Iterator[str]:
    holder = ctypes.byref(ctypes.c_void_p(av_class))  # FFmpeg's objects begin with their class
    option = None
    while option := ffmpeg.av_opt_next(holder, option):
        if option.contents.type != _AV_OPT_TYPE_CONST:
            yield option.contents.name.decode()
