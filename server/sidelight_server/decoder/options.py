"""The server's choices about decoding, with their flags.

They are the server's alone: none of them changes what a camera sends before it is asked.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight.settings import RESEARCH_FLAGS, FlagGroup, Settings, setting
from sidelight_server.decoder.concealment import Concealment
from sidelight_server.decoder.gop import BYTES_PER_CODED_BLOCK
from sidelight_server.decoder.multiview.fusion import (
    FUSION_RULES,
    MAX_INTER_VIEW_METHODS,
    InterViewSettings,
)
from sidelight_server.decoder.multiview.prediction import INTER_VIEW_METHODS
from sidelight_server.decoder.noise_model import NoiseModel, shipped_model
from sidelight_server.decoder.side_information import METHODS
from sidelight_server.decoder.side_information.frames import SideInformationMethod
from sidelight_server.decoder.slepian_wolf import MAX_STAGES

DEFAULT_SIDE_INFORMATION = "discover"
DEFAULT_ACROSS_VIEWS = "depth+motion+diagonal"
DEFAULT_MEGABYTES = 2000
MODEL_FUSION = "model"  # a noise model weighs the predictions, in place of a published rule
_FUSION_CHOICES = [MODEL_FUSION, *FUSION_RULES]
_MAX_SIDE_INFORMATION_METHODS = 2

DECODER_FLAGS = FlagGroup("decoding")


@dataclass(frozen=True, kw_only=True)
class DecoderOptions:
    """The `[decoder]` section of the server's settings."""

    side_information: str = setting(
        default=DEFAULT_SIDE_INFORMATION,
        flag="--side-information METHOD",
        help=f"how a Wyner-Ziv frame is predicted from its references: {', '.join(METHODS)}; "
        f'default {DEFAULT_SIDE_INFORMATION}. Join two with "+", and the noise model weighs both',
        group=RESEARCH_FLAGS,
    )
    stages: int | None = setting(
        default=None,
        flag="--stages N",
        parse=int,
        help=f"decode a frame's bands in this many stages, from 1 to {MAX_STAGES}. More take fewer "
        "bits and more round trips. The default follows the layer's size and the round-trip time",
        group=RESEARCH_FLAGS,
    )
    refine: bool = setting(
        default=True,
        flag="--refine",
        action=argparse.BooleanOptionalAction,
        help="estimate the motion again between stages; on by default",
        group=RESEARCH_FLAGS,
    )
    noise_model: str | None = setting(
        default=None,
        is_path=True,
        flag="--noise-model FILE",
        help="use this noise model from `sidelight fit` instead of the built-in one",
        group=RESEARCH_FLAGS,
    )
    concealment: Concealment = setting(
        default=Concealment.HYBRID,
        flag="--concealment",
        parse=Concealment,
        choices=list(Concealment),
        help="how the robust profile fills in a lost part of a key frame: from its surroundings, "
        "from the key frame before, or from both (hybrid, the default)",
        group=RESEARCH_FLAGS,
    )
    enhancement: bool = setting(
        default=True,
        flag="--enhancement",
        action=argparse.BooleanOptionalAction,
        help="decode the extra layer of a camera that uses --enhance; on by default",
        group=DECODER_FLAGS,
    )
    across_views: str = setting(
        default=DEFAULT_ACROSS_VIEWS,
        flag="--across-views METHOD+...",
        help="how a frame is predicted from other cameras on the same scene: up to three of "
        f'{", ".join(INTER_VIEW_METHODS)}, joined by "+"; default {DEFAULT_ACROSS_VIEWS}',
        group=RESEARCH_FLAGS,
    )
    fusion: str = setting(
        default=MODEL_FUSION,
        flag="--fusion",
        choices=_FUSION_CHOICES,
        help="how the predictions from other cameras are combined with the temporal one: by a "
        f"noise model ({MODEL_FUSION}, the default), or by one of the published rules",
        group=RESEARCH_FLAGS,
    )
    megabytes: int = setting(
        default=DEFAULT_MEGABYTES,
        flag="--decoder-megabytes N",
        parse=int,
        help=f"the most memory for decoding one camera's blocks; default {DEFAULT_MEGABYTES}",
        group=DECODER_FLAGS,
    )

    def __post_init__(self) -> None:
        if self.megabytes < 1:
            raise SidelightError(f"the decoder needs at least a megabyte: {self.megabytes}")
        self._check_side_information()
        self._check_across_views()
        if self.fusion not in _FUSION_CHOICES:
            choices = ", ".join(_FUSION_CHOICES)
            raise SidelightError(f'fusion "{self.fusion}" is not one of {choices}')
        if self.stages is not None and not 1 <= self.stages <= MAX_STAGES:
            raise SidelightError(f"stages must be from 1 to {MAX_STAGES}: {self.stages}")

    def _check_side_information(self) -> None:
        names = self.side_information.split("+")
        if len(names) > _MAX_SIDE_INFORMATION_METHODS or not set(names) <= set(METHODS):
            raise SidelightError(
                f'side information "{self.side_information}" is not one of {", ".join(METHODS)}, '
                'or two of them joined by "+"'
            )

    def _check_across_views(self) -> None:
        names = self.across_views.split("+")
        if len(names) > MAX_INTER_VIEW_METHODS or not set(names) <= set(INTER_VIEW_METHODS):
            choices = ", ".join(INTER_VIEW_METHODS)
            raise SidelightError(
                f'across views, "{self.across_views}" is not one of {choices}, '
                f'or up to {MAX_INTER_VIEW_METHODS} of them joined by "+"'
            )

    def non_default(self, *names: str) -> list[str]:
        """Return those of the named options that differ from their defaults."""
        return [name for name in names if getattr(self, name) != getattr(DecoderOptions, name)]

    @property
    def max_blocks(self) -> int:
        """The most coded blocks of one camera that fit in `megabytes`."""
        return self.megabytes * 10**6 // BYTES_PER_CODED_BLOCK

    @property
    def side_information_methods(self) -> list[SideInformationMethod]:
        return [METHODS[name] for name in self.side_information.split("+")]

    @property
    def inter_view_strategy(self) -> InterViewSettings:
        methods = [INTER_VIEW_METHODS[name] for name in self.across_views.split("+")]
        fusion_rule = FUSION_RULES.get(self.fusion)  # None for MODEL_FUSION
        return InterViewSettings(methods, fusion_rule, shipped_model("across_views").coding)

    def load_model(self) -> NoiseModel:
        """Return the noise model from the file that was named, or else the shipped one."""
        if self.noise_model:
            return NoiseModel.load(Path(self.noise_model))
        return shipped_model()


_DECODER_SETTINGS = Settings(DecoderOptions, section="decoder")


def add_decoder_flags(parser: argparse.ArgumentParser) -> None:
    """Add the decoder's flags to a command that reads no settings file, such as `simulate`."""
    _DECODER_SETTINGS.add_flags(parser)


def options_from_flags(arguments: argparse.Namespace) -> DecoderOptions:
    return _DECODER_SETTINGS.from_flags(arguments)
