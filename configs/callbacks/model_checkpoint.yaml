# With the optimiser's state, and during the run. Without it, a single run still saves best.ckpt at its end.
model_checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  dirpath: null # checkpoints, in the run's folder
  monitor: val_loss
  save_top_k: 1
  save_last: true
