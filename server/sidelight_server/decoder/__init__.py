"""The server's video decoder: it turns a camera's messages into frames, and does no I/O.

Callers need three modules: `profiles` creates a decoder, `interface` says how to drive it, and
`output` holds the frames that it returns.

Inside, a GOP of the default profile passes through these modules, from the top down:

- `wyner_ziv` speaks the protocol, and outputs frames in order.
- `scheduler` decides which GOP runs next, and how much work each layer gets.
- `gop` decodes the key frame, then walks over the layers of Wyner-Ziv (WZ) frames.
- `layer` decodes one layer, a stage of bands at a time.
- `side_information` predicts each WZ frame from its references.
- `noise_model` turns that prediction into a distribution for each coefficient.
- `slepian_wolf` requests syndromes, and corrects the prediction with them.

`robust` decodes the profile that has no feedback channel, with the same `gop` and `layer`.
`multiview` lets other cameras on the same scene shorten the syndromes.
"""
