"""What the server keeps on disk: uploaded images, and what it holds of cameras' stills."""
