# Any other argument of Lightning's Trainer can be added, as in +trainer.gradient_clip_val=1.
_target_: pytorch_lightning.Trainer
accelerator: cpu
devices: 1
max_steps: ${oc.select:fit.steps,null}
log_every_n_steps: null  # about a thousand points in all
num_sanity_val_steps: 0
enable_model_summary: false
enable_autolog_hparams: false  # the whole config is logged instead
