# @package _global_
defaults:
  - override /data: table
name: residential
data:
  source: >-
    Download Residential-Building-Data-Set.xlsx, data set 437 of the UCI Machine Learning Repository
    (https://archive.ics.uci.edu/dataset/437), and give data.path=FILE.
  outcome: V-9
test_fraction: 0.3
knockoffs: sdp
p_values: false
model: mlp
gates: false
cpf: {J: 5}
network: {hidden: [256, 128], activation: leaky_relu, batch_norm: true, final_relu: true, learning_rate: 0.01, init: glorot}
training: {batch_size: 50, patience: 200, validation_fraction: 0.2}
