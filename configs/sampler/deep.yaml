# @package _global_
# Choose it with +sampler=deep, and change a setting with knockoffs.KEY=VALUE.
knockoffs:
  _target_: cpf_torch.knockoffs.DeepSampler
  mmd_weight: 1.0
  moment_weight: 1.0
  decorrelation_weight: 1.0
  hidden: 128
  steps: null # by default, by the number of rows
  batch_size: 256
  learning_rate: 0.002
  seed: 0
