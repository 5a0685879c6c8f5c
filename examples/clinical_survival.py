"""Which of a cohort's 39 clinical columns bear on survival, and how much? Ends in a forest plot."""

import cpf_torch
from cpf_torch.simulation.demo import demo_table

# A simulated cohort of 1,000 patients. For your own file: table = cpf_torch.read_table("cohort.xlsx")
table, truth = demo_table()
X = table.drop(columns=["patient_id", "years", "status"])
y = cpf_torch.Survival(table["years"], table["status"], censored="alive")

# Knockoffs alone make 1 / fdr discoveries or none. The combined list extends theirs by the p-values.
result = cpf_torch.select(X, y, fdr=0.1, method="combined")
print(result.summary())
print("The simulation's true features:", truth)

sizes = result.main_effects[["feature", "contrast", "estimate", "lower", "upper", "shape"]]
print(sizes.round(2).to_string(index=False))
print(result.predict(X.head(3), times=[1, 5]).round(2))

result.plot_forest().savefig("clinical_survival.png")
