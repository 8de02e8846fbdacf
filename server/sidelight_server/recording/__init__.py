"""From decoded frames to standard H.264 in fragmented MP4, and back out as clips and playlists."""
