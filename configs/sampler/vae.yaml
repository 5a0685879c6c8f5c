# @package _global_
# Choose it with +sampler=vae, and change a setting with knockoffs.KEY=VALUE.
knockoffs:
  _target_: cpf_torch.knockoffs.VAESampler
  antithetic: true
  weight_decay: 1.0
  hidden: 64
  steps: null # by default, by the number of rows
  batch_size: 256
  learning_rate: 0.002
  seed: 0
