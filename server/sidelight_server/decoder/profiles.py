"""Chooses the decoder for a stream, so that nothing outside this package asks for its profile."""

import secrets
from typing import Any

from sidelight.coding import Profile
from sidelight.protocol.fec import FecBlock
from sidelight.protocol.recording import SESSION_ID_BITS, StreamOrigin
from sidelight_server.decoder.interface import VideoDecoder, VideoMessage
from sidelight_server.decoder.multiview.reference_views import ReferenceViews
from sidelight_server.decoder.noise_model import NoiseModel
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.robust.decoder import RobustDecoder, origin_in_header
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder


def create_decoder(
    stream: Profile | StreamOrigin | VideoMessage,
    options: DecoderOptions,
    model: NoiseModel | None = None,
    reference_views: ReferenceViews | None = None,
) -> VideoDecoder[Any]:
    """Create the decoder for a stream, given its profile or the message that opens it.

    That message is only looked at: if it is video, pass it to `receive` as well. Without a `model`,
    the decoder loads the one that the options name. The robust profile ignores reference views.
    """
    if stream is Profile.ROBUST or isinstance(stream, FecBlock):
        return RobustDecoder(options, model)
    return WynerZivDecoder(options, model, reference_views)


def origin_of(message: VideoMessage) -> StreamOrigin | None:
    """Return the origin of a stream that opens with this video, and not with a StreamOrigin.

    Return None if the message is too damaged to open a stream. The caller should then drop it.
    """
    if isinstance(message, FecBlock):
        return origin_in_header(message)
    # A camera that keeps no spool need not say which capture session its frames belong to.
    return StreamOrigin(secrets.randbits(SESSION_ID_BITS), 0, 0, is_age_reliable=True)
