# @package _global_
name: competing_nonlinear
data: {arm: competing_nonlinear}
knockoffs: sdp
p_values: false
model: deephit
gates: false
cpf: {J: 5}
network:
  hidden: [128, 64, 32, 16]
  batch_norm: true
  dropout: 0.5
  learning_rate: 0.0001
  init: he
  weight_decay: 0.1
  cuts: 20
  ranking_weight: 0.0
training: {batch_size: 50, patience: 200, validation_fraction: 0.2}
