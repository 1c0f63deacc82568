"""Do the 95% intervals cover the truth? 200 noisy replicates of a damped Duffing oscillator.

Each has two runs of 40 samples. Only the position is measured, and the initial states are fitted.
"""

import numpy as np

import koopjax as kj
from experiments.common import save_figure, truth
from experiments.identification import setup

TRUE = {"damping": 0.15, "eps": 0.4, "stiffness": 1.2}


def position(x):
    return x[:1]


def scores(count: int = 200) -> np.ndarray:
    """Each replicate's errors, in units of its own standard errors. NaN if it did not converge."""
    ts, guess = np.linspace(0, 12, 40), {"damping": 0.1, "eps": 0.2, "stiffness": 1.0}
    clean = truth(kj.systems.duffing, [[1.2, 0], [-0.3, 0.9]], ts, TRUE)[..., :1]
    rows = []
    for seed in range(count):
        ys = clean + 0.03 * np.random.default_rng(seed).normal(size=clean.shape)
        found = kj.fit(kj.systems.duffing, ts, ys, guess, observe=position, x0=[np.nan, np.nan])
        row = [(found.params[name] - TRUE[name]) / found.stderr[name] for name in TRUE]
        rows.append(row if found.converged else np.full(len(TRUE), np.nan))
    return np.array(rows)


def coverage(z: np.ndarray) -> np.ndarray:
    return (abs(z) < 1.96).mean(0)


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    setup(needs_data=False)
    z, grid = scores(), np.linspace(-4, 4, 200)
    figure, axes = plt.subplots(1, 3, figsize=(9, 2.8), sharey=True, layout="constrained")
    for ax, name, column, share in zip(axes, TRUE, z.T, coverage(z), strict=True):
        print(f"{name}: {share:.1%}")
        ax.hist(column, np.linspace(-4, 4, 21), density=True)
        ax.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), "k")
        ax.set(title=f"{name}: {share:.1%} covered", xlabel="error / standard error")
    axes[0].set_ylabel("density")
    save_figure(figure, "fit_coverage")
