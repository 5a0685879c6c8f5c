"""Five visits of each of 120 patients, analysed with and without the clusters. Ends in both plots of W."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import cpf_torch

PATIENTS, VISITS, MARKERS = 120, 5, 60

# A patient's markers change little between visits, and so does the part of the score that they do not explain.
rng = np.random.default_rng(0)
patient = np.repeat(np.arange(PATIENTS), VISITS)
usual_level = rng.normal(size=(PATIENTS, MARKERS))[patient]
X = pd.DataFrame(0.9 * usual_level + 0.44 * rng.normal(size=usual_level.shape)).add_prefix("marker_")
truth = X.columns[:10].tolist()
patient_effect = 1.5 * rng.normal(size=PATIENTS)[patient]
score = 0.5 * X[truth].sum(axis=1) + patient_effect + 0.7 * rng.normal(size=len(X))

result = cpf_torch.select(X, score, fdr=0.2, cluster=patient, p_values=False)
print(result.summary())

# For comparison only. Taking 600 visits for 600 patients lets null markers explain the patients' effects.
wrong = cpf_torch.select(X, score, fdr=0.2, cluster=False, p_values=False)

figure = Figure(figsize=(11, 5), layout="constrained")
analyses = {"Clustered by patient": result, "Visits taken as independent": wrong}
for (title, analysis), ax in zip(analyses.items(), figure.subplots(1, 2), strict=True):
    false = set(analysis.selected) - set(truth)
    analysis.plot_statistics(top=25, ax=ax)
    ax.set_title(f"{title}\n{len(analysis.selected)} selected, {len(false)} of them false")
figure.savefig("repeated_visits.png")
