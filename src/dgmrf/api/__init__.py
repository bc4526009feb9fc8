"""`dgmrf.fill` and `dgmrf.grid`, and their results.

They read the inputs, run the pipeline and add the labels.
"""
