"""Cameras and decoders in virtual time, with simulated links between them."""
