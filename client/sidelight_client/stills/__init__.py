"""Stills at the source's full size, which the camera keeps until the server wants them.

`capture` decides when to take one, `coding` compresses it, `store` keeps it, and `delivery` sends
the parts that the server needs.
"""
