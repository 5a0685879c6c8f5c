# The flags of `cpf select`.
path: null
source: null # where to get the data, shown when path is not given
outcome: null
outcome_type: null
positive: null
levels: []
at_risk: null
time: null # a column, or a list of two
origin: null
date_order: null
event: null
cause: null
censored: []
recurrent: false
entry: null
strata: null # a column, or a list
cluster: null # likewise; false turns off the clustering on a repeated identifier
weights: null
frequency: null
outcomes: null
id: []
id_prefix: false
drop: []
where: []
categorical: []
continuous: []
top_variance: null
transpose: false
sheet: null
header: null
delimiter: null
decimal: null
encoding: null
missing: []
outcomes_transpose: false
outcomes_sheet: null
outcomes_header: null
outcomes_delimiter: null
outcomes_decimal: null
outcomes_encoding: null
outcomes_missing: []
