"""The normative half of Wyner-Ziv coding: what the camera and the server must compute alike.

`hierarchy` orders a GOP's frames, `quantiser` turns blocks into codes, `syndrome` turns those into
codewords, and `lifting` is the wavelet profile's temporal filter.
"""
