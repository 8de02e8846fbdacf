"""The user's choices about coding, and their command-line flags."""

import argparse
import enum
from dataclasses import dataclass, replace

from sidelight.errors import SidelightError
from sidelight.units import parse_bitrate

DEFAULT_QP = 28
MAX_QP = 51
MAX_GOP_FRAMES = 32
MIN_BITRATE = 1000
MAX_PROTECTION = 0.5


class Profile(enum.StrEnum):
    EFFICIENT = "efficient"
    LOW_DELAY = "low-delay"
    CLASSIC = "classic"
    ROBUST = "robust"
    WAVELET = "wavelet"


class Enhancement(enum.StrEnum):
    """A Wyner-Ziv layer over a base that is coarser, or half the size."""

    QUALITY = "quality"
    SPATIAL = "spatial"


class KeyCodec(enum.StrEnum):
    H264 = "h264"
    JPEG = "jpeg"
    LAR = "lar"


@dataclass(frozen=True, kw_only=True)
class Coding:
    """How a camera codes its video. What is left as None, the profile chooses."""

    qp: int | None = None  # on H.264's scale; with `bitrate`, the finest that may be used
    bitrate: int | None = None  # bits a second, both directions, headers included
    profile: Profile = Profile.EFFICIENT
    key_codec: KeyCodec = KeyCodec.H264
    group: int | None = None  # frames from one key frame to the next
    matrix: int | None = None  # `classic` only: the quantisation matrix, 1 to 8
    fusion_mask: bool = False  # tell the server which reference is the better, block by block
    # These are for `robust` alone.
    protect: float | None = None  # the share of loss to allow for; None: as reported, or a fifth
    descriptions: int | None = None  # 1 or 2; None: 2 if there are several paths
    enhance: Enhancement | None = None

    def __post_init__(self) -> None:
        kinds = ("profile", Profile), ("key_codec", KeyCodec), ("enhance", Enhancement)
        for name, choices in kinds:
            if (value := getattr(self, name)) is None and name == "enhance":
                continue
            if value not in list(choices):
                raise SidelightError(f'{name} "{value}" is not one of {", ".join(choices)}')
            object.__setattr__(self, name, choices(value))
        ranges = (
            ("qp", 1, MAX_QP),
            ("group", 1, MAX_GOP_FRAMES),
            ("matrix", 1, 8),
            ("descriptions", 1, 2),
        )
        for name, low, high in ranges:
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int) and low <= value <= high):
                raise SidelightError(f"{name} must be a whole number from {low} to {high}: {value}")
        if self.bitrate is not None and self.bitrate < MIN_BITRATE:
            raise SidelightError(
                f"a bitrate of {self.bitrate} bit/s is too low; did you mean {self.bitrate}k?"
            )
        if self.profile is Profile.CLASSIC:
            if self.group not in (None, 2, 4, 8):
                raise SidelightError(f"the classic profile has groups of 2, 4 or 8: {self.group}")
            if self.bitrate is not None:
                raise SidelightError("the classic profile has no rate control: use matrix or qp")
        elif self.matrix is not None:
            raise SidelightError("matrix belongs to the classic profile: add --profile classic")
        if self.profile is Profile.WAVELET and (self.group == 1 or self.key_codec != KeyCodec.H264):
            raise SidelightError(
                f"the wavelet profile has groups of 2 to {MAX_GOP_FRAMES} frames, and no key codec"
            )
        if self.fusion_mask and self.profile not in (Profile.EFFICIENT, Profile.CLASSIC):
            raise SidelightError("a fusion mask belongs to the efficient and classic profiles")
        self._check_robust()

    def for_path_count(self, paths: int) -> "Coding":
        """With the number of descriptions settled."""
        if self.profile is not Profile.ROBUST or self.descriptions:
            return self
        return replace(self, descriptions=1 if self.enhance else min(paths, 2))

    def _check_robust(self) -> None:
        for name in ("protect", "descriptions", "enhance"):
            if getattr(self, name) is not None and self.profile is not Profile.ROBUST:
                raise SidelightError(f"{name} belongs to the robust profile: add --profile robust")
        if self.protect is not None and not 0 <= self.protect <= MAX_PROTECTION:
            raise SidelightError(
                f"protect is a share from 0 to {MAX_PROTECTION}, such as 0.1: {self.protect}"
            )
        if self.enhance and self.descriptions == 2:
            raise SidelightError("an enhancement goes over one description: leave one of them out")


def add_coding_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("coding").add_argument
    add(
        "--qp", type=int, metavar="N", help=f"quality, 1 (finest) to {MAX_QP}; default {DEFAULT_QP}"
    )
    add("--bitrate", type=parse_bitrate, metavar="RATE", help="hold this rate, such as 200k")
    for flag, choices in (("--profile", Profile), ("--key-codec", KeyCodec)):
        names = list(map(str, choices))
        add(flag, choices=names, default=names[0], help=f"default {names[0]}")
    add("--group", type=int, metavar="N", help="frames between key frames; default: follow motion")
    add("--matrix", type=int, metavar="N", help="classic profile: quantisation matrix Q1 to Q8")
    add("--fusion-mask", action="store_true", help="for a server that has --fusion mask")
    add = parser.add_argument_group("the robust profile").add_argument
    loss = "the loss to allow for; default: what the server reports, or 0.2 if it cannot"
    add("--protect", type=float, metavar="SHARE", help=loss)
    add("--descriptions", type=int, metavar="N", help="1 or 2; default: 2 on several paths")
    enhancements = [kind.value for kind in Enhancement]
    add("--enhance", choices=enhancements, help="send a base, and a layer that improves it")


def coding_from_flags(arguments: argparse.Namespace) -> Coding:
    return Coding(
        qp=arguments.qp,
        bitrate=arguments.bitrate,
        profile=arguments.profile,
        key_codec=arguments.key_codec,
        group=arguments.group,
        matrix=arguments.matrix,
        fusion_mask=arguments.fusion_mask,
        protect=arguments.protect,
        descriptions=arguments.descriptions,
        enhance=arguments.enhance,
    )
