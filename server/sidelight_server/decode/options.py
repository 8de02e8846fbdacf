"""The choices that are the server's alone. None of them changes what a camera sends first."""

from dataclasses import dataclass
from pathlib import Path

from sidelight.errors import SidelightError
from sidelight_server.decode.layer import MAX_STAGES
from sidelight_server.decode.noise import model
from sidelight_server.decode.side import METHODS
from sidelight_server.decode.side.gap import Method

DEFAULT_SIDE_INFORMATION = "discover"


@dataclass(frozen=True, kw_only=True)
class DecoderOptions:
    # A method's name, or two joined by "+": the noise model then weighs one against the other.
    side_information: str = DEFAULT_SIDE_INFORMATION
    stages: int | None = None  # None: as many as the layer's size and the round trip make worthwhile
    refine: bool = True
    noise_model: str | None = None  # a file from `sidelight fit`; None: the one shipped

    def __post_init__(self) -> None:
        names = self.side_information.split("+")
        if len(names) > 2 or not set(names) <= set(METHODS):
            raise SidelightError(
                f'side information "{self.side_information}" is not one of {", ".join(METHODS)}, '
                'or two of them joined by "+"'
            )
        if self.stages is not None and not 1 <= self.stages <= MAX_STAGES:
            raise SidelightError(f"stages must be from 1 to {MAX_STAGES}: {self.stages}")

    @property
    def methods(self) -> list[Method]:
        return [METHODS[name] for name in self.side_information.split("+")]

    def load_model(self) -> model.NoiseModel:
        return model.NoiseModel.load(Path(self.noise_model)) if self.noise_model else model.shipped()
