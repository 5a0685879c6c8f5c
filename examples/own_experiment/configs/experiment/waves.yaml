# @package _global_
defaults:
  - override /data: waves
name: waves
knockoffs: {_target_: own_parts.UniformSampler, low: -2, high: 2}
model: {_target_: own_parts.GatedNet, width: 8}
network: {learning_rate: 0.01}
training: {patience: 5, max_epochs: 100}
