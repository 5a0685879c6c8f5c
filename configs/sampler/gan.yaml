# @package _global_
# Choose it with +sampler=gan, and change a setting with knockoffs.KEY=VALUE.
knockoffs:
  _target_: cpf_torch.knockoffs.GANSampler
  critic_weight: 0.1
  information_weight: 0.03
  hidden: 128
  steps: null # by default, by the number of rows
  batch_size: 256
  learning_rate: 0.0002
  seed: 0
