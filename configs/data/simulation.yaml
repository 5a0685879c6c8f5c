arm: continuous_nonlinear
n_samples: 20000
n_features: 250
n_true: 10
correlation: 0.2 # 0 gives independent features
strength: 1.0
noise: null
