# @package _global_
name: figure1
data: {arm: continuous_nonlinear, n_samples: 2000, n_features: 1, n_true: 1}
p_values: false
model: mlp
gates: false
cpf: {J: 5}
network: {learning_rate: 0.003}
training: {batch_size: 50, patience: 30, validation_fraction: 0.1}
