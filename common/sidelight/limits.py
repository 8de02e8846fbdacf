"""The sizes past which input is refused at once, so that it cannot exhaust the memory."""

MAX_VIDEO_SIDE = 8192  # pixels
MAX_MESSAGE = 16 << 20  # bytes on the link, after encryption
MAX_JSON_BODY = 1 << 20  # bytes
MAX_STILL_PIXELS = 1_000_000_000
MAX_TRACK_PIXELS = 1 << 24  # in a live depth map or mask
MAX_TEXT_FILE = 16 << 20  # bytes in a file of settings or keys
