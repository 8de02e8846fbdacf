"""Still images on the server's disk: the cached parts of cameras' stills, and uploaded images."""
