# @package _global_
name: binary_linear
data: {arm: binary_linear}
knockoffs: sdp
p_values: false
model: mlp
gates: false
cpf: {J: 5}
network:
  hidden: [8]
  l1: 0.001
  learning_rate: 0.01
  init: glorot
  standardize: false
training: {batch_size: 20, patience: 50, validation_fraction: 0.1}
warm_start: continuous_linear
