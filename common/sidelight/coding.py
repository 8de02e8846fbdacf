"""The user's choices about how video is coded, with their flags and the checks between them."""

import argparse
import enum
from dataclasses import dataclass, replace

from sidelight.errors import SidelightError
from sidelight.settings import RESEARCH_FLAGS, FlagGroup, Settings, setting
from sidelight.units import parse_bitrate

DEFAULT_QP = 28
MAX_QP = 51  # the end of H.264's scale
MAX_GOP_FRAMES = 32
MIN_BITRATE = 1000  # bit/s; a lower number was probably meant as kbit/s
MAX_PROTECTION = 0.5  # the share of packets that may be lost
_CLASSIC_MATRICES = 8
_CLASSIC_GOP_FRAMES = (2, 4, 8)

CODING_FLAGS = FlagGroup("quality and bit rate")
ROBUST_FLAGS = FlagGroup("the robust profile", "These need --profile robust.")


class Profile(enum.StrEnum):
    """A way of coding video, suited to one kind of link or use."""

    EFFICIENT = "efficient"
    LOW_DELAY = "low-delay"
    CLASSIC = "classic"
    ROBUST = "robust"
    WAVELET = "wavelet"


class Enhancement(enum.StrEnum):
    """A Wyner-Ziv layer over a base layer that is coarser (QUALITY) or half the size (SPATIAL)."""

    QUALITY = "quality"
    SPATIAL = "spatial"


class KeyCodec(enum.StrEnum):
    """The codec of the key frames."""

    H264 = "h264"
    JPEG = "jpeg"
    LAR = "lar"


@dataclass(frozen=True, kw_only=True)
class Coding:
    """How a camera codes its video. The profile chooses whatever is left as None."""

    qp: int | None = setting(
        default=None,
        flag="--qp N",
        parse=int,
        help=f"the quality on H.264's scale, from 1 (finest) to {MAX_QP}; default {DEFAULT_QP}. "
        "With --bitrate, it is the finest that may be used",
        group=CODING_FLAGS,
    )
    bitrate: int | None = setting(  # bit/s
        default=None,
        flag="--bitrate RATE",
        parse=parse_bitrate,
        help="keep to this many bits a second, such as 200k, counting both directions and headers",
        group=CODING_FLAGS,
    )
    profile: Profile = setting(
        default=Profile.EFFICIENT,
        flag="--profile",
        choices=[profile.value for profile in Profile],
        help="efficient (the default) needs the fewest bits; low-delay sends each frame at once; "
        "robust suits links that lose packets or have no way back; classic and wavelet are for "
        "research",
        group=CODING_FLAGS,
    )
    key_codec: KeyCodec = setting(
        default=KeyCodec.H264,
        flag="--key-codec",
        choices=[codec.value for codec in KeyCodec],
        help="the codec of the key frames; default h264. The others cost several times the bits",
        group=RESEARCH_FLAGS,
    )
    group: int | None = setting(
        default=None,
        flag="--group N",
        parse=int,
        help=f"a fixed GOP: send a key frame every N frames, up to {MAX_GOP_FRAMES}. By default "
        "the length follows the motion",
        group=CODING_FLAGS,
    )
    matrix: int | None = setting(
        default=None,
        flag="--matrix N",
        parse=int,
        help="the classic profile's quantisation matrix, from 1 (coarsest) to 8",
        group=RESEARCH_FLAGS,
    )
    fusion_mask: bool = setting(
        default=False,
        flag="--fusion-mask",
        action="store_true",
        help="send, for each block, which reference frame predicts it better. Only a server with "
        "--fusion mask uses that",
        group=RESEARCH_FLAGS,
    )
    protect: float | None = setting(
        default=None,
        flag="--protect SHARE",
        parse=float,
        help="the share of lost packets to allow for, such as 0.1. The default is what the server "
        "reports, or 0.2 if it cannot",
        group=ROBUST_FLAGS,
    )
    descriptions: int | None = setting(
        default=None,
        flag="--descriptions N",
        parse=int,
        help="split the video into 1 or 2 streams that each decode alone. The default is 2 if "
        "there are several paths",
        group=ROBUST_FLAGS,
    )
    enhance: Enhancement | None = setting(
        default=None,
        flag="--enhance",
        choices=[enhancement.value for enhancement in Enhancement],
        help="send a base layer of lower quality or of half the size, and a layer that improves it",
        group=ROBUST_FLAGS,
    )

    def __post_init__(self) -> None:
        self._convert_to_enum("profile", Profile)
        self._convert_to_enum("key_codec", KeyCodec)
        if self.enhance is not None:
            self._convert_to_enum("enhance", Enhancement)
        self._check_ranges()
        self._check_classic()
        self._check_wavelet()
        if self.fusion_mask and self.profile not in (Profile.EFFICIENT, Profile.CLASSIC):
            raise SidelightError("a fusion mask belongs to the efficient and classic profiles")
        self._check_robust()

    def for_path_count(self, paths: int) -> Coding:
        """Return these choices with the number of descriptions settled for so many paths."""
        if self.profile is not Profile.ROBUST or self.descriptions:
            return self
        return replace(self, descriptions=1 if self.enhance else min(paths, 2))

    def _convert_to_enum(self, name: str, choices: type[enum.StrEnum]) -> None:
        """Replace a field that may have been given as text with the member of that name."""
        value = getattr(self, name)
        if value not in list(choices):
            raise SidelightError(f'{name} "{value}" is not one of {", ".join(choices)}')
        object.__setattr__(self, name, choices(value))

    def _check_ranges(self) -> None:
        _check_whole_number("qp", self.qp, MAX_QP)
        _check_whole_number("group", self.group, MAX_GOP_FRAMES)
        _check_whole_number("matrix", self.matrix, _CLASSIC_MATRICES)
        _check_whole_number("descriptions", self.descriptions, 2)
        if self.bitrate is not None and self.bitrate < MIN_BITRATE:
            raise SidelightError(
                f"a bitrate of {self.bitrate} bit/s is too low; did you mean {self.bitrate}k?"
            )

    def _check_classic(self) -> None:
        if self.profile is Profile.CLASSIC:
            if self.group is not None and self.group not in _CLASSIC_GOP_FRAMES:
                raise SidelightError(f"the classic profile has GOPs of 2, 4 or 8: {self.group}")
            if self.bitrate is not None:
                raise SidelightError("the classic profile has no rate control: use matrix or qp")
        elif self.matrix is not None:
            raise SidelightError("matrix belongs to the classic profile: add --profile classic")

    def _check_wavelet(self) -> None:
        if self.profile is Profile.WAVELET and (self.group == 1 or self.key_codec != KeyCodec.H264):
            raise SidelightError(
                f"the wavelet profile has GOPs of 2 to {MAX_GOP_FRAMES} frames, and no key codec"
            )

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


def _check_whole_number(name: str, value: int | None, maximum: int) -> None:
    if value is not None and not (isinstance(value, int) and 1 <= value <= maximum):
        raise SidelightError(f"{name} must be a whole number from 1 to {maximum}: {value}")


_CODING_SETTINGS = Settings(Coding, section="coding")


def add_coding_flags(parser: argparse.ArgumentParser) -> None:
    """Add the coding flags to a command that reads no settings file, such as `simulate`."""
    _CODING_SETTINGS.add_flags(parser)


def coding_from_flags(arguments: argparse.Namespace) -> Coding:
    return _CODING_SETTINGS.from_flags(arguments)
