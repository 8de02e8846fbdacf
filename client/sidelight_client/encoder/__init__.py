"""Frames in, coded groups out."""
