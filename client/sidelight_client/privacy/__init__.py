"""Takes private regions out of each frame, before anything else sees it.

`masker` does that, with `foreground` and `looks`. `key_state` holds the key under which the regions
are sealed. Coding and sealing them is the work of the encoder's `private_regions`.
"""
