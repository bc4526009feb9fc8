"""The paper's filters and layers in torch, to learn by gradients.

A `Filter` gives the taps and the determinant of one channel. A `Convolution` makes a layer of one filter for
each channel, and a `Prior` is a stack of layers. Once fitted, its `steps` become a `Chain` or a `Flow` of
`dgmrf.methods.deep`, which predict without torch.

Checkpoints hold each parameter and buffer under its attribute's name, so those names must not change.
"""

from dgmrf.prior.layers.build import build_prior
from dgmrf.prior.layers.filter import Filter, Role
from dgmrf.prior.layers.implicit import posterior_mean
from dgmrf.prior.layers.plus import MaternFilter, PlusFilter
from dgmrf.prior.layers.seq import SeqFilter
from dgmrf.prior.layers.stack import Prior

__all__ = [
    "Filter",
    "MaternFilter",
    "PlusFilter",
    "Prior",
    "Role",
    "SeqFilter",
    "build_prior",
    "posterior_mean",
]
