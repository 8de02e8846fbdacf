"""The IIIF Image API 3.0, apart from HTTP.

`protocol` says what a request means, and `render` makes the picture that it asks for.
"""
