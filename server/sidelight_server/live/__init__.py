"""Live video and the present state of each camera, held in memory for viewers and monitoring."""
