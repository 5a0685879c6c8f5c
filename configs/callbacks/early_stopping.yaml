# training.patience holds too. This one can also ask for a least gain, or watch another metric.
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: val_loss
  min_delta: 0.0
  patience: ${training.patience}
