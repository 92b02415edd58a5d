"""A rough covariate that is measured exactly, and only at the response's sites. Simulated.

    python -m benchmarks.measured [--seeds N]

Half of the covariate's variance is independent from site to site, and the response follows it all.
"""

import argparse
import warnings

import numpy as np
from scipy import stats

import geograd

TRUTH = -0.3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=12)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore", geograd.GeogradWarning)
    for label, priors in (("default", None), ("smoothed first", {"tau2_x": stats.expon()})):
        rows = []
        for seed in seeds:
            points = geograd.simulate(
                150, beta1=0, sigma2_y=0.2, tau2=0.02, tau2_x=1, seed=seed
            ).points
            points["response"] += TRUTH * points.covariate
            fit = geograd.fit(points, "response", covariate="covariate", priors=priors)
            rows.append(fit.summary().loc["beta1", ["lower", "median", "upper"]])
        lower, median, upper = np.transpose(rows)
        held = np.count_nonzero((lower <= TRUTH) & (upper >= TRUTH))
        error = np.sqrt(np.mean((median - TRUTH) ** 2))
        print(f"{label}: {held} of {len(rows)} intervals hold {TRUTH}; rms error {error:.3f}")


if __name__ == "__main__":
    main()
