# Any other argument of WandbLogger or of wandb.init can be added. Null leaves a key to wandb.
_target_: pytorch_lightning.loggers.WandbLogger
mode: ${oc.env:WANDB_MODE,offline}
project: ${oc.env:WANDB_PROJECT,dgmrf}
name: ${oc.env:WANDB_NAME,null}  # else the run's overrides
group: ${oc.env:WANDB_RUN_GROUP,null}  # else, in a sweep, the name of its folder
entity: null
tags: null
