"""What crosses the link: the handshake, sealing, and the messages inside."""
