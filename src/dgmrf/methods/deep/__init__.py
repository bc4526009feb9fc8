"""The paper's model, as `dgmrf train` fits it. Start at `method`.

Its prior is a `chain` of convolutions, or a `flow` if it has activations, over the `channels` of a raster.
"""
