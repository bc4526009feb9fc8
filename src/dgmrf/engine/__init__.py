"""The gap filler behind `dgmrf.fill`, on plain arrays: learning, model choice and calibration."""
