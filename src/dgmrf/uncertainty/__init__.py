"""What every method gets from the pipeline: warps, hold-outs, calibration and samples."""
