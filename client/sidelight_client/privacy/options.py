"""The user's choices about private regions, and their command-line flags."""

import argparse
import enum
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight.regions import MAX_REGIONS, REGION_FORMS, Region


class MaskStyle(enum.StrEnum):
    """What everyone sees in a region's place. All but the first only obscure it."""

    FLAT = "flat"
    PIXELATE = "pixelate"
    SIGNS = "signs"
    PERMUTE = "permute"


@dataclass(frozen=True, kw_only=True)
class Privacy:
    regions: Sequence[Region | str] = ()  # as `--private` takes them, if they are text
    look: MaskStyle = MaskStyle.FLAT
    key: str | os.PathLike[str] | None = (
        None  # the owner's file; without one, the server has the key
    )

    def __post_init__(self) -> None:
        given = [self.regions] if isinstance(self.regions, str | Region) else self.regions
        if len(given) > MAX_REGIONS:
            raise SidelightError(
                f"a camera has at most {MAX_REGIONS} private regions; a mask can hold more"
            )
        if self.look not in list(MaskStyle):
            raise SidelightError(f'the look "{self.look}" is not one of {", ".join(MaskStyle)}')
        regions = tuple(Region.parse(own) if isinstance(own, str) else own for own in given)
        object.__setattr__(self, "regions", regions)
        object.__setattr__(self, "look", MaskStyle(self.look))

    @property
    def parsed_regions(self) -> list[Region]:
        return [own for own in self.regions if isinstance(own, Region)]


def add_privacy_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("private regions").add_argument
    add(
        "--private",
        dest="private_regions",
        action="append",
        metavar="[NAME=]SHAPE",
        help=f"{REGION_FORMS}; may be given again",
    )
    add(
        "--private-look",
        choices=[own.value for own in MaskStyle],
        default=MaskStyle.FLAT.value,
        help="what everyone sees there; default flat, as the others only obscure",
    )
    add(
        "--private-key", type=Path, metavar="FILE", help="seal them with this, not the server's key"
    )


def privacy_from_flags(arguments: argparse.Namespace) -> Privacy:
    a = arguments
    return Privacy(regions=a.private_regions or (), look=a.private_look, key=a.private_key)
