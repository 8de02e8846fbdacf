"""Joint decoding: other cameras on the same scene shorten a camera's syndromes.

It follows Ouaret, "Selected Topics on Distributed Video Coding", chapter 5. In a *camera group*,
the *reference* cameras are decoded by themselves, and every other camera is decoded with their
help. In this package, "our" camera is the one that is being decoded.

A reference view only ever sharpens the likelihoods that go to the list decoder. Which blocks are
requested, and how they are reconstructed, follow from our camera's frames alone. So the picture is
the one that decoding alone would give, and nothing of another camera's can show through it.

From the top down:

- `camera_groups` says which cameras are references for which.
- `joint_decoding` holds a GOP back until the reference cameras' frames have come.
- `reference_views` buffers those frames, and aligns them with ours by a homography (`geometry`).
- `prediction` predicts our blocks from them, with `depth_rendering` if they have depth maps.
- `fusion` corrects the noise model's distributions with those predictions.
"""
