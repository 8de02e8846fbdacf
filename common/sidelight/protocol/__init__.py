"""The messages that a camera and a server exchange, and their encodings.

`parser` turns any payload into one typed message, and back. The other modules each define one
family of messages. Nothing here does I/O or reads a clock. docs/protocol.md is the specification.
"""
