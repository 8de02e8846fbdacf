"""Decoding with the help of other cameras on the same scene (Ouaret, "Selected Topics on
Distributed Video Coding", chapter 5).

A neighbour only ever sharpens the likelihoods that go to the list decoder. Which blocks are asked
about, and how they are rebuilt, follow from the camera's own frames. So the picture is the one that
decoding alone would give, and nothing of a neighbour's can show through it.
"""
