"""The normative half of Wyner-Ziv coding: what the camera and the server must compute alike.

`hierarchy` orders a GOP's frames, `bit_planes` turns their blocks into codewords, and `lifting` is
the wavelet profile's temporal filter.
"""
