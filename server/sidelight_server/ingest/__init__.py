"""From a link to decoded frames: the handshake, then a thread for each camera."""
