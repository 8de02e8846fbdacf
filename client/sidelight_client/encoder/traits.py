"""The ways in which the profiles differ. `profiles` gives each profile its values."""

from dataclasses import dataclass

# An IDR frame is coded finely, because all the frames up to the next one inherit its quality.
DEFAULT_IDR_QP_OFFSET = -6


@dataclass(frozen=True, kw_only=True, slots=True)
class ProfileTraits:
    """What code that serves several profiles may ask about one. The defaults are `efficient`'s."""

    # Everything is sent without requests, so the stream survives loss and needs no return path.
    is_feedback_free: bool = False
    # No GOP refers to another.
    has_independent_gops: bool = False
    # Each frame is sent at once. Between key frames it is extrapolated from the frame before.
    is_low_delay: bool = False
    # GOPs have this many frames, unless the user chooses a length, and scene cuts do not end them.
    # With None, their length follows the scene.
    fixed_gop_frames: int | None = None

    # Every key frame is coded, and is an intra frame.
    has_intra_keys: bool = False
    # H.264 key frames are cut into slices, so that a loss takes only part of one.
    has_sliced_keys: bool = False
    # An IDR frame's QP, relative to the stream's.
    idr_qp_offset: int = DEFAULT_IDR_QP_OFFSET

    # WZ frames are coded as in the papers: under a quantisation matrix, and with no skipping,
    # relighting or boosts.
    uses_quantisation_matrix: bool = False
    # This is added to the QP of every WZ frame.
    wz_qp_offset: int = 0
