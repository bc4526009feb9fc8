"""The method for values on the nodes of a graph: a DGMRF of graph layers. Start at `method`.

The `prior` is fitted by stochastic `em` to the standardised `node_values`. It must beat the `intrinsic`
priors on hold-outs. Those also serve where values are few or gaps deep, since they can be `factorised`.
"""
