"""The method for values on the nodes of a graph: a DGMRF of graph layers."""
