# The flags of `cpf select`.
path: null
source: null # where to get the data, shown when path is not given
outcome: null
outcome_type: null
time: null
event: null
cause: null
censored: []
outcomes: null
id: []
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
