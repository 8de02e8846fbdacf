"""The user's choices about private regions, with their flags."""

import argparse
import enum
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight.regions import MAX_REGIONS, REGION_FORMS, Region
from sidelight.settings import FlagGroup, RawSetting, Setting, Settings, setting

PRIVACY_FLAGS = FlagGroup(
    "private regions",
    "The camera cuts these out of the video and encrypts them, so that only a key shows them.",
)


class MaskStyle(enum.StrEnum):
    """What everyone sees in a region's place. FLAT hides it, and the others only obscure it."""

    FLAT = "flat"
    PIXELATE = "pixelate"
    SIGNS = "signs"
    PERMUTE = "permute"


def _read_regions(_: Setting, raw: RawSetting) -> list[Region]:
    """Read a list of regions, or one text with semicolons between them."""
    texts = raw.value.split(";") if isinstance(raw.value, str) else raw.value
    if not (isinstance(texts, list) and all(isinstance(text, str) for text in texts)):
        raise SidelightError(f'{raw.origin} must be a list such as ["window=10,20,100,80"]')
    try:
        return [Region.parse(text, raw.folder) for text in texts]
    except SidelightError as error:
        raise SidelightError(f"{raw.origin}: {error}") from error


@dataclass(frozen=True, kw_only=True)
class Privacy:
    """A camera's private regions. A region that is given as text is read as `--private` is."""

    regions: Sequence[Region | str] = setting(
        default=(),
        accumulates=True,  # so that no flag or variable uncovers a region by overriding it
        read=_read_regions,
        flag="--private [NAME=]SHAPE",
        action="append",
        help=f"a region to hide: {REGION_FORMS}. Repeat the flag for more",
        group=PRIVACY_FLAGS,
    )
    look: MaskStyle = setting(
        default=MaskStyle.FLAT,
        flag="--private-look",
        choices=[style.value for style in MaskStyle],
        help="what everyone sees in a region's place; default flat, as the others only obscure it",
        group=PRIVACY_FLAGS,
    )
    key: str | os.PathLike[str] | None = setting(
        default=None,
        is_path=True,
        flag="--private-key FILE",
        parse=Path,
        help="encrypt the regions with this file from `sidelight key new`. Without it, the server "
        "has the key",
        group=PRIVACY_FLAGS,
    )

    def __post_init__(self) -> None:
        given = [self.regions] if isinstance(self.regions, str | Region) else self.regions
        if len(given) > MAX_REGIONS:
            raise SidelightError(
                f"a camera has at most {MAX_REGIONS} private regions; a mask can hold more"
            )
        if self.look not in list(MaskStyle):
            raise SidelightError(f'the look "{self.look}" is not one of {", ".join(MaskStyle)}')
        regions = [Region.parse(region) if isinstance(region, str) else region for region in given]
        object.__setattr__(self, "regions", tuple(regions))
        object.__setattr__(self, "look", MaskStyle(self.look))

    @property
    def parsed_regions(self) -> list[Region]:
        """All the regions, typed as what they are once the object has been made."""
        return [region for region in self.regions if isinstance(region, Region)]


_PRIVACY_SETTINGS = Settings(Privacy, section="private")


def add_privacy_flags(parser: argparse.ArgumentParser) -> None:
    """Add the privacy flags to a command that reads no settings file, such as `simulate`."""
    _PRIVACY_SETTINGS.add_flags(parser)


def privacy_from_flags(arguments: argparse.Namespace) -> Privacy:
    return _PRIVACY_SETTINGS.from_flags(arguments)
