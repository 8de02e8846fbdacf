"""A connection made of datagrams, which may be lost, reordered or repeated, on one path or several.

It carries messages, which arrive whole, in order and once, and shipments, which are coded against
loss and never sent again. Nothing here does I/O or reads a clock. docs/datagrams.md has the format.
"""
