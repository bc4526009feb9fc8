"""Deep GMRF priors: filters, layers and their stack. This package knows only tensors."""

from dgmrf.prior.build import build_prior
from dgmrf.prior.filter import Filter, Role
from dgmrf.prior.plus import MaternFilter, PlusFilter
from dgmrf.prior.seq import SeqFilter
from dgmrf.prior.stack import Prior

__all__ = ["Filter", "MaternFilter", "PlusFilter", "Prior", "Role", "SeqFilter", "build_prior"]
