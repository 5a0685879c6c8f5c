# @package _global_
name: cox_linear
data: {arm: cox_linear}
knockoffs: sdp
p_values: false
model: deepsurv
gates: false
cpf: {J: 5}
network:
  hidden: [64, 32, 16, 8]
  batch_norm: true
  dropout: 0.5
  learning_rate: 0.0001
  init: he
  weight_decay: 0.01
training: {batch_size: 50, patience: 50, validation_fraction: 0.2}
