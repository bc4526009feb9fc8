# metrics.csv alone. The other loggers come with it.
_target_: dgmrf.training.tracking.CurvesFile
save_dir: ${hydra:runtime.output_dir}
