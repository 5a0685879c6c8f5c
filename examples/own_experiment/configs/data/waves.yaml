_target_: own_parts.waves
n_samples: 1000
n_features: 30
n_true: 10
