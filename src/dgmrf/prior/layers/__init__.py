"""The paper's filters and layers in torch, to learn by gradients. Fitted, they become a `Chain`."""

from dgmrf.prior.layers.build import build_prior
from dgmrf.prior.layers.filter import Filter, Role
from dgmrf.prior.layers.plus import MaternFilter, PlusFilter
from dgmrf.prior.layers.seq import SeqFilter
from dgmrf.prior.layers.stack import Prior

__all__ = ["Filter", "MaternFilter", "PlusFilter", "Prior", "Role", "SeqFilter", "build_prior"]
