"""Takes cameras from their links to decoded frames.

A camera arrives by `websocket`, `mqtt` or, with datagrams, the `demultiplexer`. The `acceptor`
authenticates it, and starts a `session` for it. The session passes video to a `stream`, whose
`worker` runs the decoder and writes the frames to the stream's sinks.
"""
