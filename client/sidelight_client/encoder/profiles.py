"""The table of profiles: the only place that maps one to its encoder, its sender and its traits.

A new profile is a module with its `VideoEncoder`, and a row in `PROFILES`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction

from sidelight.coding import Coding, KeyCodec, Profile
from sidelight.protocol.video import StreamFormat
from sidelight.transport.datagram.endpoint import DatagramEndpoint
from sidelight_client.encoder.interface import VideoEncoder, VideoSender
from sidelight_client.encoder.robust.encoder import RobustEncoder
from sidelight_client.encoder.robust.sender import RobustSender
from sidelight_client.encoder.sender import WynerZivSender
from sidelight_client.encoder.traits import ProfileTraits
from sidelight_client.encoder.wavelet import WaveletEncoder
from sidelight_client.encoder.wyner_ziv import WynerZivEncoder

# These take the arguments of `create_encoder` and then the traits, and those of `create_sender`.
type EncoderFactory = Callable[[Coding, Fraction, bool, int, ProfileTraits], VideoEncoder]
type SenderFactory = Callable[[Coding, bool, DatagramEndpoint | None], VideoSender]


@dataclass(frozen=True, slots=True)
class ProfileDefinition:
    """One row of the table."""

    encoder: EncoderFactory
    sender: SenderFactory
    traits: ProfileTraits


def _wyner_ziv_encoder(
    coding: Coding, rate: Fraction, live: bool, session_id: int, traits: ProfileTraits
) -> VideoEncoder:
    return WynerZivEncoder(coding, rate, live, traits)


def _wavelet_encoder(
    coding: Coding, rate: Fraction, live: bool, session_id: int, traits: ProfileTraits
) -> VideoEncoder:
    return WaveletEncoder(coding, rate, live)


def _robust_encoder(
    coding: Coding, rate: Fraction, live: bool, session_id: int, traits: ProfileTraits
) -> VideoEncoder:
    # The spool is only ever sent over a connection that can make requests, so it holds one stream
    # of the efficient profile.
    spool_coding = replace(
        coding, profile=Profile.EFFICIENT, protect=None, descriptions=None, enhance=None
    )

    def create_spool_encoder(current_rate: Fraction) -> VideoEncoder:
        return create_encoder(spool_coding, current_rate, live)

    return RobustEncoder(coding, rate, live, session_id, traits, create_spool_encoder)


def _wyner_ziv_sender(coding: Coding, live: bool, endpoint: DatagramEndpoint | None) -> VideoSender:
    return WynerZivSender(coding, live)


PROFILES: Mapping[Profile, ProfileDefinition] = {
    Profile.EFFICIENT: ProfileDefinition(
        encoder=_wyner_ziv_encoder,
        sender=_wyner_ziv_sender,
        traits=ProfileTraits(),
    ),
    Profile.LOW_DELAY: ProfileDefinition(
        encoder=_wyner_ziv_encoder,
        sender=_wyner_ziv_sender,
        traits=ProfileTraits(is_low_delay=True),
    ),
    Profile.CLASSIC: ProfileDefinition(
        encoder=_wyner_ziv_encoder,
        sender=_wyner_ziv_sender,
        traits=ProfileTraits(
            fixed_gop_frames=2, has_intra_keys=True, uses_quantisation_matrix=True
        ),
    ),
    Profile.ROBUST: ProfileDefinition(
        encoder=_robust_encoder,
        sender=RobustSender,
        traits=ProfileTraits(
            is_feedback_free=True,
            has_sliced_keys=True,
            idr_qp_offset=-4,  # IDR frames are frequent, so fewer frames share their cost
            wz_qp_offset=2,  # no server leaves out the blocks that are not worth their bits
        ),
    ),
    Profile.WAVELET: ProfileDefinition(
        encoder=_wavelet_encoder,
        sender=_wyner_ziv_sender,
        traits=ProfileTraits(has_independent_gops=True),
    ),
}


def create_encoder(coding: Coding, rate: Fraction, live: bool, session_id: int = 0) -> VideoEncoder:
    """Return the encoder of the coding's profile, for frames at this nominal rate."""
    profile = PROFILES[coding.profile]
    return profile.encoder(coding, rate, live, session_id, profile.traits)


def create_sender(
    coding: Coding, live: bool, endpoint: DatagramEndpoint | None = None
) -> VideoSender:
    """Return a sender for a new connection. Only a connection over datagrams has an `endpoint`."""
    return PROFILES[coding.profile].sender(coding, live, endpoint)


def is_feedback_free(coding: Coding) -> bool:
    """Return whether the video is sent without requests, and so suits lossy or one-way links."""
    return PROFILES[coding.profile].traits.is_feedback_free


def has_independent_gops(format: StreamFormat) -> bool:
    """Return whether each GOP of the stream decodes without any other."""
    return PROFILES[format.profile].traits.has_independent_gops


def has_intra_key_frames(format: StreamFormat) -> bool:
    """Return whether no key frame of the stream is predicted from an earlier one."""
    return format.key_codec is not KeyCodec.H264 or PROFILES[format.profile].traits.has_intra_keys
