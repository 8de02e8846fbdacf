"""What the camera and the server share: frames, coding settings and the wire protocol."""
