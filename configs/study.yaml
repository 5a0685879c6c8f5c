# Every key of config.yaml may be given too, and then applies to each arm.
defaults:
  - config
  - data/table # so that a table's keys are accepted too; each arm is composed afresh
  - _self_

arms: paper # the paper's eight, or a list of experiments
correlations: null # of neighbouring simulated features; by default the arm's own
grid: null # a list of values for each key, as in {data.n_samples: [500, 2000], model: [mlp, sparse]}
replicates: 200
workers: 1
worker: 0 # which share of the replicates this job runs
memory_gb: 4.0 # for one stack of replicates
retry_failed: false
output_dir: null
