defaults:
  - model_checkpoint
  - lr_monitor
