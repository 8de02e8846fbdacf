"""The choices that are the server's alone. None of them changes what a camera sends first."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path

from sidelight.errors import ProtocolError, SidelightError
from sidelight_server.decode.conceal import Concealment
from sidelight_server.decode.layer import MAX_STAGES
from sidelight_server.decode.noise import model
from sidelight_server.decode.side import METHODS, across
from sidelight_server.decode.side.gap import Gap, Method
from sidelight_server.decode.views.fusion import RULES
from sidelight_server.decode.views.opinion import CANDIDATES, Manner

DEFAULT_SIDE_INFORMATION = "discover"
DEFAULT_ACROSS_VIEWS = "depth+motion+diagonal"
WEIGHED = "model"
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
    fusion: str = WEIGHED  # or one of the papers' rules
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
        if len(names) > CANDIDATES or not set(names) <= set(across.METHODS):
            raise SidelightError(
                f'across views, "{self.across_views}" is not one of {", ".join(across.METHODS)}, '
                f'or up to {CANDIDATES} of them joined by "+"'
            )
        if self.fusion not in (rules := [WEIGHED, *RULES]):
            raise SidelightError(f'fusion "{self.fusion}" is not one of {", ".join(rules)}')
        if self.stages is not None and not 1 <= self.stages <= MAX_STAGES:
            raise SidelightError(f"stages must be from 1 to {MAX_STAGES}: {self.stages}")

    @property
    def most_blocks(self) -> int:
        return self.megabytes * 10**6 // _BLOCK_BYTES

    def changed(self, *names: str) -> list[str]:
        """Return those of these options that differ from their defaults."""
        return [name for name in names if getattr(self, name) != getattr(DecoderOptions, name)]

    def check_room(self, gaps: Sequence[Gap]) -> None:
        if (count := sum(len(gap.blocks) for gap in gaps)) > self.most_blocks:
            raise ProtocolError(
                f"a layer of {count} coded blocks needs {count * _BLOCK_BYTES // 10**6} MB: lower "
                "the camera's --scale or --group, or raise the server's --decoder-megabytes"
            )

    @property
    def methods(self) -> list[Method]:
        return [METHODS[name] for name in self.side_information.split("+")]

    @property
    def manner(self) -> Manner:
        methods = [across.METHODS[name] for name in self.across_views.split("+")]
        return Manner(methods, RULES.get(self.fusion), model.shipped("across_views").coding)

    def load_model(self) -> model.NoiseModel:
        return (
            model.NoiseModel.load(Path(self.noise_model)) if self.noise_model else model.shipped()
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
    methods = f"up to three of {', '.join(across.METHODS)}; default {DEFAULT_ACROSS_VIEWS}"
    add("--across-views", metavar="METHOD+...", help=methods)
    add("--fusion", choices=[WEIGHED, *RULES], help=f"default {WEIGHED}")
    room = f"for one camera's coded blocks; default {DEFAULT_MEGABYTES}"
    add("--decoder-megabytes", dest="megabytes", type=int, metavar="N", help=room)


def options_from_flags(arguments: argparse.Namespace, base: DecoderOptions) -> DecoderOptions:
    flags = {field.name: getattr(arguments, field.name) for field in fields(base)}
    return replace(base, **{name: value for name, value in flags.items() if value is not None})
