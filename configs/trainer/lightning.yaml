# A Trainer, even if none of its arguments is set.
defaults:
  - default

_target_: lightning.Trainer
