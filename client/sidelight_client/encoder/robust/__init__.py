"""The robust profile at the camera: video that is sent once, and needs no reply.

`encoder` deals the frames out to one or two `description`s, each a stream that decodes alone, and
groups a little under a second of each into a FEC block. As no server asks for syndromes,
`rate_allocation` forecasts how many bits each layer needs. `enhancement` can add a layer that
improves a coarser or smaller base. `sender` hands the FEC blocks to the link.
"""
