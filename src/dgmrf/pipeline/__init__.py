"""The one way from data to a forecast, for every task. Start at `run`.

    plan → warp → partition → fit → calibrate → predict → unwarp

`plan` chooses and refuses. `warping` and `angles` change the values. `tiling` cuts a large raster into pieces
that fit in memory, and `piece` cuts those into the method's parts. `part` fits, calibrates and predicts one.
`forecast` turns the outcome back into the data's units.
"""
