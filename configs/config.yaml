defaults:
  - data: simulation
  - trainer: default # or lightning
  - logger: null # csv, tensorboard or [csv,tensorboard]
  - callbacks: null # default, or any of model_checkpoint, early_stopping and lr_monitor
  - _self_
  - override /hydra/job_logging: disabled
  - override /hydra/hydra_logging: none

name: run
seed: 0
fdr: 0.2
offset: 1
method: knockoffs # or combined, which extends that list by the p-values; or crt, which selects by them alone
p_values: null # true or false; by default on in a single run and off in a study. combined and crt always have them
alpha: 0.05 # the family-wise error of the significant features
statistic: cpf # or lcd, lsm, or your own by {_target_: ...}
knockoffs: auto # or another sampler's name, or your own by {_target_: ...}
draws: 1
groups: null
adjust: []
treatment: null # a column whose effect is always estimated, outside the selection
reference: null # what other levels are compared with, such as {rx: Obs}
per: null # the step of a number's effect size, such as {age: 10}
times: null
cpf: {n: 100, J: null, delta: null}

model: sparse # or mlp, deepsurv or deephit, which the next four keys set up; or your own by {_target_: ...}
network: # the arguments of its class; add one with +network.KEY=VALUE
  hidden: [64, 32, 16]
  learning_rate: 0.001
gates: null # true or false; by default a network that is named as above has gates, which select its inputs
training: {batch_size: 64, patience: 30, validation_fraction: 0.2, max_epochs: null}
warm_start: null # an arm whose outcome the network is fitted to first

baseline: true # report LCD and LCD+ on the same knockoffs
check_fit: true
cross_validate: 0
test_fraction: 0.0
device: null # by default CUDA for a large table, if there is one
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
overwrite: false

# Hydra writes no folder or log of its own, beyond a sweep's record inside output_dir.
hydra:
  output_subdir: null
  job: {chdir: false}
  run: {dir: .}
  sweep: {dir: "${output_dir}", subdir: .}
