"""The loops over samples and bits, which are written in C, and their checked Python wrappers.

`native` loads the C library, and holds the checks that every call passes through. `c/api.h`
declares the kernels, and defines the terms block, tile and band.
"""
