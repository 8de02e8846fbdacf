"""Frames, the depth maps and masks that go with them, and raw video files."""
