"""The method for values on the nodes of a graph: a DGMRF of graph layers. Start at `method`.

The `prior` is fitted by stochastic `em` to the standardised `node_values`.
"""
