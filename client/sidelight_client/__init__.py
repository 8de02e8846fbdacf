"""The camera: capture, encode, answer requests."""
