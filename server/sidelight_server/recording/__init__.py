"""Records decoded frames as standard H.264 in fragmented MP4, and reads them back as clips."""
