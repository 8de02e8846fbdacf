"""The choices that are the server's alone. None of them changes what a camera sends first."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path

from sidelight.errors import ProtocolError, SidelightError
from sidelight_server.decoder import noise_model as model
from sidelight_server.decoder.concealment import Concealment
from sidelight_server.decoder.multiview import prediction
from sidelight_server.decoder.multiview.fusion import (
    FUSION_RULES,
    MAX_INTER_VIEW_METHODS,
    InterViewSettings,
)
from sidelight_server.decoder.side_information import METHODS
from sidelight_server.decoder.side_information.frames import SideInformationMethod, WzFrame
from sidelight_server.decoder.slepian_wolf import MAX_STAGES

DEFAULT_SIDE_INFORMATION = "discover"
DEFAULT_ACROSS_VIEWS = "depth+motion+diagonal"
MODEL_FUSION = "model"
DEFAULT_MEGABYTES = 2000
_BLOCK_BYTES = 14_000  # that a coded block takes while its layer is decoded


@dataclass(frozen=True, kw_only=True)
class DecoderOptions:
    # A method's name, or two joined by "+": the noise model then weighs one against the other.
    side_information: str = DEFAULT_SIDE_INFORMATION
    stages: int | None = (
        None  # None: as many as the layer's size and the round trip make worthwhile
    )
    refine: bool = True
    noise_model: str | None = None  # a file from `sidelight fit`; None: the one shipped
    concealment: Concealment = Concealment.HYBRID
    enhancement: bool = True  # if not, a robust camera's enhancement is left undecoded
    across_views: str = DEFAULT_ACROSS_VIEWS  # up to three methods' names, joined by "+"
    fusion: str = MODEL_FUSION  # or one of the papers' rules
    megabytes: int = DEFAULT_MEGABYTES  # for one camera's coded blocks

    def __post_init__(self) -> None:
        if self.megabytes < 1:
            raise SidelightError(f"the decoder needs at least a megabyte: {self.megabytes}")
        names = self.side_information.split("+")
        if len(names) > 2 or not set(names) <= set(METHODS):
            raise SidelightError(
                f'side information "{self.side_information}" is not one of {", ".join(METHODS)}, '
                'or two of them joined by "+"'
            )
        names = self.across_views.split("+")
        if len(names) > MAX_INTER_VIEW_METHODS or not set(names) <= set(
            prediction.INTER_VIEW_METHODS
        ):
            raise SidelightError(
                f'across views, "{self.across_views}" is not one of {", ".join(prediction.INTER_VIEW_METHODS)}, '
                f'or up to {MAX_INTER_VIEW_METHODS} of them joined by "+"'
            )
        if self.fusion not in (rules := [MODEL_FUSION, *FUSION_RULES]):
            raise SidelightError(f'fusion "{self.fusion}" is not one of {", ".join(rules)}')
        if self.stages is not None and not 1 <= self.stages <= MAX_STAGES:
            raise SidelightError(f"stages must be from 1 to {MAX_STAGES}: {self.stages}")

    @property
    def max_blocks(self) -> int:
        return self.megabytes * 10**6 // _BLOCK_BYTES

    def non_default(self, *names: str) -> list[str]:
        """Return those of these options that differ from their defaults."""
        return [name for name in names if getattr(self, name) != getattr(DecoderOptions, name)]

    def check_memory(self, gaps: Sequence[WzFrame]) -> None:
        if (count := sum(len(gap.blocks) for gap in gaps)) > self.max_blocks:
            raise ProtocolError(
                f"a layer of {count} coded blocks needs {count * _BLOCK_BYTES // 10**6} MB: lower "
                "the camera's --scale or --group, or raise the server's --decoder-megabytes"
            )

    @property
    def side_information_methods(self) -> list[SideInformationMethod]:
        return [METHODS[name] for name in self.side_information.split("+")]

    @property
    def inter_view_strategy(self) -> InterViewSettings:
        methods = [prediction.INTER_VIEW_METHODS[name] for name in self.across_views.split("+")]
        return InterViewSettings(
            methods, FUSION_RULES.get(self.fusion), model.shipped_model("across_views").coding
        )

    def load_model(self) -> model.NoiseModel:
        return (
            model.NoiseModel.load(Path(self.noise_model))
            if self.noise_model
            else model.shipped_model()
        )


def add_decoder_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("decoding").add_argument
    methods = f'{", ".join(METHODS)}, or two joined by "+"; default {DEFAULT_SIDE_INFORMATION}'
    add("--side-information", metavar="METHOD", help=methods)
    add("--stages", type=int, metavar="N", help=f"1 to {MAX_STAGES}; default: by content and link")
    add("--refine", action=argparse.BooleanOptionalAction, help="search again between stages")
    add("--noise-model", metavar="FILE", help="from `sidelight fit`")
    add("--concealment", type=Concealment, choices=list(Concealment), help="default hybrid")
    add("--enhancement", action=argparse.BooleanOptionalAction, help="decode it")
    methods = (
        f"up to three of {', '.join(prediction.INTER_VIEW_METHODS)}; default {DEFAULT_ACROSS_VIEWS}"
    )
    add("--across-views", metavar="METHOD+...", help=methods)
    add("--fusion", choices=[MODEL_FUSION, *FUSION_RULES], help=f"default {MODEL_FUSION}")
    room = f"for one camera's coded blocks; default {DEFAULT_MEGABYTES}"
    add("--decoder-megabytes", dest="megabytes", type=int, metavar="N", help=room)


def options_from_flags(arguments: argparse.Namespace, base: DecoderOptions) -> DecoderOptions:
    flags = {field.name: getattr(arguments, field.name) for field in fields(base)}
    return replace(base, **{name: value for name, value in flags.items() if value is not None})
