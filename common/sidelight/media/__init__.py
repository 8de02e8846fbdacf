"""Frames, files and key-frame codecs."""
