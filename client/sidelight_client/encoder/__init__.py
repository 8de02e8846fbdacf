"""The camera's encoder: masked frames go in, and messages for the server come out.

Coding does no I/O and reads no clock, so the camera and the simulator drive the same objects. The
rest of the camera needs only `pipeline`, `interface`, `profiles` and `coded_gop`.

In the default profile a frame goes through `pipeline`, `wyner_ziv`, `analysis`, `rate_control` and
`gop_coder`, becomes part of a `coded_gop`, and leaves through `sender`.
"""
