# @package _global_
defaults:
  - override /data: table
name: tcga_luad
data:
  source: >-
    Get the FPKM expression and the clinical table of project TCGA-LUAD from the Genomic Data Commons
    (https://portal.gdc.cancer.gov). Give data.path=FILE, with a column "sample" and one for each gene, and
    data.outcomes=FILE, with "sample" and "stage_II_IV" (0 for stage I, 1 for stages II to IV).
  outcomes: luad_samples.csv # looked for beside data.path too
  id: [sample]
  outcome: stage_II_IV
  top_variance: 100
test_fraction: 0.3
knockoffs: sdp
p_values: false
model: mlp
gates: false
cpf: {J: 5}
network: {hidden: [100], dropout: 0.2, output_l1: 0.1, output_bias_l1: 0.01, learning_rate: 0.001, init: glorot}
training: {batch_size: 100, patience: 200, validation_fraction: 0.2}
