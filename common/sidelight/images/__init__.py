"""Still pictures in memory, and the common file formats: PNG, JPEG, TIFF, WebP and others."""
