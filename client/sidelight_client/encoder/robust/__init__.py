"""The robust profile at the camera: video that is sent once, with no need of an answer."""
