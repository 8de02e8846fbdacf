"""Makes the weights, priors and rate models that ship with Sidelight.

- `command` is `sidelight fit`, which trains the noise model's networks with `training`.
  `inter_view` collects its samples for the inter-view network.
- `syndrome_prices` fits the robust profile's forecast of syndrome lengths.
- `lar_priors` and `chain_priors` fit the priors of the still codec and of the mask codec.
- `excerpts` and `synthetic_scene` make varied footage for them from a few clips.
"""
