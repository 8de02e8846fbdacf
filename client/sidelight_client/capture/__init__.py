"""Sources of frames: files, folders, devices, network streams and standard input.

`source` opens them by name. A file is read and timed by its own stamps (`timing`). A live source
is read on a thread (`live`), and timed by this machine's clock (`clock`).
"""

from sidelight_client.capture.reader import SourceDownError
from sidelight_client.capture.source import Capture, VideoSource, open_source

__all__ = ["Capture", "SourceDownError", "VideoSource", "open_source"]
