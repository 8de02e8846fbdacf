"""The flags that choose and shape a source's frames, for the camera and the simulator."""

import argparse
import re
from pathlib import Path
from typing import Any

from sidelight import settings
from sidelight.errors import SidelightError
from sidelight.regions import Region
from sidelight.settings import RawSetting, SettingKey
from sidelight_client.capture.decoding import Deinterlace
from sidelight_client.capture.geometry import Flip, Viewport, parse_crop
from sidelight_client.capture.picamera import is_picamera
from sidelight_client.capture.timing import parse_rate


def add_picture_flags(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("picture", "These are applied in this order.")
    add = group.add_argument
    add("--fps", type=parse_rate, metavar="RATE", help="at most this rate, such as 5 or 1/60")
    add(
        "--deinterlace",
        choices=[mode.value for mode in Deinterlace],
        default=Deinterlace.AUTO.value,
        help="default auto: frames that are flagged as interlaced",
    )
    add("--rotate", type=int, choices=(0, 90, 180, 270), default=0, help="degrees clockwise")
    add("--flip", choices=[flip.value for flip in Flip], help="horizontal swaps left and right")
    add("--crop", type=parse_crop, metavar="X,Y,W,H", help="keep only this part, in pixels")
    return group


def view_from_flags(flags: argparse.Namespace) -> Viewport:
    return Viewport(flags.rotate, flags.flip and Flip(flags.flip), flags.crop)


# MERGED: The camera's TOML file and environment. Each key stands for a flag, and is read like it.

_SECTIONS = {
    "": "source name server one_way token pace loop ca_file scale source_options "
    "source_timeout fps rotate flip crop deinterlace",
    "coding": "qp bitrate profile key_codec group matrix fusion_mask protect descriptions enhance",
    "stills": "every on_motion qp store_size folder enabled public_level",
    "private": "regions look key",
    "tracks": "depth masks depth_max_error",
    "spool": "folder size",
    "log": "format level",
}
FLAGS: dict[SettingKey, str] = {
    (section, name): name if section in ("", "coding") else f"{section}_{name}"
    for section, names in _SECTIONS.items()
    for name in names.split()
}
SECRETS = [("", name) for name in ("source", "server", "token")]
_PATHS = ("ca_file", "stills_folder", "spool_folder", "private_key", "tracks_depth", "tracks_masks")
_REGIONS = "private_regions"  # these add up, so that no flag lifts one by overriding it
_TRUTHS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}


class Layered:
    """Make it once the parser has its flags. They override the environment, and that the file."""

    def __init__(self, parser: argparse.ArgumentParser) -> None:
        self._actions = {a.dest: a for a in parser._actions if a.dest in FLAGS.values()}
        self._defaults = {name: action.default for name, action in self._actions.items()}
        parser.set_defaults(**dict.fromkeys(self._actions))

    def __call__(self, flags: argparse.Namespace, file: Path | None) -> argparse.Namespace:
        values, regions = dict(self._defaults), list[Region]()
        for setting in settings.gather(file, FLAGS, SECRETS):
            if FLAGS[setting.key] == _REGIONS:
                regions += _regions(setting)
            else:
                values[FLAGS[setting.key]] = self._read(setting)
        given = {name: value for name, value in vars(flags).items() if value is not None}
        return argparse.Namespace(
            **(values | given | {_REGIONS: regions + given.get(_REGIONS, [])})
        )

    def _read(self, setting: RawSetting) -> Any:
        action, value = self._actions[FLAGS[setting.key]], setting.value
        if action.dest in _PATHS:
            return settings.as_path(setting)
        if action.nargs == 0:
            if (truth := _TRUTHS.get(str(value).lower())) is None:
                raise SidelightError(f"{setting.where} must be true or false")
            return truth
        if action.dest == "source_options":
            pairs = (
                (f"{k}={v}" for k, v in value.items())
                if isinstance(value, dict)
                else str(value).split()
            )
            return [self._typed(action, pair, setting) for pair in pairs]
        if action.dest == "server":  # a list, or text with spaces between them
            urls = re.split(r"\s+(?=\w+://)", value.strip()) if isinstance(value, str) else value
            if not (isinstance(urls, list) and all(isinstance(url, str) for url in urls)):
                raise SidelightError(f"{setting.where} must be a URL, or a list of them")
            return [url for url in urls if url]
        if action.dest == "crop" and isinstance(value, list):
            value = ",".join(map(str, value))
        if isinstance(value, bool | dict | list):
            raise SidelightError(f"{setting.where} must be a number or text")
        if action.dest == "source":
            is_path = not ("://" in str(value) or value == "-" or is_picamera(str(value)))
            return settings.as_path(setting) if is_path else str(value)
        return self._typed(action, str(value), setting)

    @staticmethod
    def _typed(action: argparse.Action, text: str, setting: RawSetting) -> Any:
        try:
            value = action.type(text) if callable(action.type) else text
        except argparse.ArgumentTypeError as error:
            raise SidelightError(f"{setting.where}: {error}") from None
        except ValueError:
            kind = "a whole number" if action.type is int else "a number"
            raise SidelightError(f'{setting.where}: "{text}" is not {kind}') from None
        if action.choices and value not in action.choices:
            raise SidelightError(
                f'{setting.where}: "{text}" is not one of {", ".join(map(str, action.choices))}'
            )
        return value


def _regions(setting: RawSetting) -> list[Region]:
    """A list, or text with semicolons between them."""
    texts = setting.value.split(";") if isinstance(setting.value, str) else setting.value
    if not (isinstance(texts, list) and all(isinstance(text, str) for text in texts)):
        raise SidelightError(f'{setting.where} must be a list such as ["window=10,20,100,80"]')
    try:
        return [Region.parse(text, setting.folder) for text in texts]
    except SidelightError as error:
        raise SidelightError(f"{setting.where}: {error}") from error
