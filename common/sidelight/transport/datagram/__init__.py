"""A connection made of datagrams, which may be lost, reordered or repeated, on one or more paths.

It carries two things. Messages arrive whole, in order and once. FEC blocks are protected against
loss by erasure coding, and are never sent again.

    establishment              the handshake, which gives each end its `endpoint`
    endpoint                   one end of a connection, which drives the rest
    reliable                   messages, cut into chunks that are resent until acknowledged
    fec_sender, fec_receiver   FEC blocks, cut into coded symbols
    path                       each path's loss, round trip and rate limit
    packets                    the encoding of all datagrams
    relay                      a hop between the ends, which recodes symbols

Nothing here does I/O or reads a clock. docs/datagrams.md is the specification.
"""
