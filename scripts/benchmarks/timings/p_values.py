"""What the p-values add to the CPU time and the peak memory of `select`. Each run is a process of its own."""

import resource
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from harness.replicates import picked
from harness.timing import Row, mean_and_error

from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.pipeline.p_values import with_p_values
from cpf_torch.pipeline.settings import Settings
from cpf_torch.simulation.simulate import ar_features, draw_continuous, draw_cox

# Rows, columns, the outcome, and repeats.
SHAPES = {
    "2,000 x 250, continuous": (2000, 250, draw_continuous, 3),
    "2,000 x 250, survival": (2000, 250, draw_cox, 3),
    "20,000 x 250, survival": (20_000, 250, draw_cox, 2),
    "200,000 x 250, survival": (200_000, 250, draw_cox, 1),
    "1,000 x 5,000, continuous": (1000, 5000, draw_continuous, 1),
}


def usage() -> np.ndarray:
    return np.array([time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss])


def one_run(name: str, seed: int) -> tuple[float, float, float]:
    """The seconds without p-values, and the time and the peak with them, as multiples of those without."""
    rows, columns, draw, _ = SHAPES[name]
    rng = np.random.default_rng([seed, 31])
    X = ar_features(rows, columns, 0.2, rng)
    true = X[:, rng.choice(columns, 10, replace=False)]
    y = draw(0.4 * true[:, :5].sum(1) + 0.3 * np.square(true[:, 5:]).sum(1), rng)
    start = np.array([time.process_time(), 0])
    analysis = Analysis(X, y, Settings(seed=seed, p_values=False, progress=False))
    result = analysis.run()
    without = usage() - start
    with_p_values(result, analysis.problem, analysis.settings, None)
    return without[0], *((usage() - start) / without)


def added(repeats: int | None, pattern: str) -> Iterator[Row]:
    for name, (*_, reported) in picked(SHAPES, pattern):
        seeds = range(repeats or reported)
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            seconds, times, peaks = zip(*pool.map(one_run, [name] * len(seeds), seeds), strict=True)
        yield [name, len(seeds), mean_and_error(seconds, 1), mean_and_error(times), mean_and_error(peaks)]
