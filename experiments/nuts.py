"""BlackJAX's NUTS on the lynx-hare posterior, through `koopjax.solve` and through diffrax.

    pip install ".[sampling]"
    python -m experiments.nuts

The model and the published moments are posteriordb's `hudson_lynx_hare-lotka_volterra`. Both
solvers get the same sampler, seed and accuracy. It rewrites a table in docs/identification.md.
"""

import functools
import time

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import koopjax as kj
from experiments import peers
from experiments.common import publish, save_figure, truth
from experiments.identification import lynx_hare, setup

NAMES = [*lynx_hare.GUESS, "hare(0)", "lynx(0)", "hare's noise", "lynx's noise"]
MEANS = np.array([0.5469, 0.02775, 0.8001, 0.02409, 34.04, 5.936, 0.2481, 0.2510])
DEVIATIONS = np.array([0.0631, 0.00415, 0.0894, 0.00353, 2.92, 0.531, 0.0433, 0.0436])
WARMUP, DRAWS = 700, 5000
TS = np.arange(21.0)
TOL = 1e-3  # Thousands of pelts. The noise is a quarter of counts from 4 to 77.


def through_koopjax(x0, params, tol=TOL, **options):
    return kj.solve(lynx_hare.field, x0, TS, params, tol=tol, **options).ys


def unchecked(x0, params):
    """At the loosest tolerance that is within `TOL` at the optimum, as diffrax is tuned."""
    exact, options = truth(lynx_hare.field, x0, TS, params), {"stiff": False, "check": False}
    at = jax.jit(lambda tol: through_koopjax(x0, params, tol, **options))
    tol = next(tol for tol in 10 ** -np.arange(1, 10, 0.5) if abs(at(tol) - exact).max() <= TOL)
    return functools.partial(through_koopjax, tol=tol, **options)


def through_diffrax(method, x0, params):
    """At the loosest tolerance that is within `TOL` at the optimum, with forward derivatives."""
    exact = truth(lynx_hare.field, x0, TS, params)
    at = jax.jit(lambda tol: peers.diffrax_solution(lynx_hare.field, TS, tol, method)(x0, params))
    tol = next(tol for tol in 10 ** -np.arange(3, 10, 0.5) if abs(at(tol) - exact).max() <= TOL)
    return peers.diffrax_solution(lynx_hare.field, TS, tol, method)


def log_density(solution, counts):
    """Of the logarithms of the eight unknowns."""

    def density(z):
        rates, noise = jnp.exp(z[:4]), jnp.exp(z[6:])
        states = solution(jnp.exp(z[4:6]), dict(zip(NAMES, rates, strict=False)))
        prior = norm.logpdf(rates, jnp.array([1, 0.05] * 2), jnp.array([0.5, 0.05] * 2)) + z[:4]
        prior = prior.sum() + norm.logpdf(z[4:], jnp.array([np.log(10)] * 2 + [-1] * 2)).sum()
        total = prior + norm.logpdf(np.log(counts), jnp.log(states), noise).sum()
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    return density


def forward(density):
    """The same function, with its gradient by forward mode, which is diffrax's quickest here."""
    wrapped = jax.custom_jvp(density)

    @wrapped.defjvp
    def _(primals, tangents):
        gradient, value = jax.jacfwd(lambda z: (density(z),) * 2, has_aux=True)(*primals)
        return value, gradient @ tangents[0]

    return wrapped


def sample(density, start, draws=DRAWS):
    """The draws, the seconds for warming up and compiling, and those for drawing."""
    warming, drawing = jax.random.split(jax.random.key(0))
    began = time.perf_counter()
    adaptation = blackjax.window_adaptation(blackjax.nuts, density, is_mass_matrix_diagonal=False)
    (state, settings), _ = adaptation.run(warming, start, WARMUP)
    kernel = blackjax.nuts(density, **settings).step

    def chain(state, keys):
        return jax.lax.scan(lambda s, key: (s := kernel(key, s)[0], s.position), state, keys)[1]

    keys = jax.random.split(drawing, draws)
    compiled, ready = jax.jit(chain).lower(state, keys).compile(), time.perf_counter()
    found = np.exp(np.asarray(compiled(state, keys)))
    return found, ready - began, time.perf_counter() - ready


def draw(draws):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 4, figsize=(11, 4.6), layout="constrained")
    for ax, name, column, mean, sd in zip(
        axes.flat, NAMES, draws.T, MEANS, DEVIATIONS, strict=True
    ):
        ax.hist(column, 40, density=True, label="NUTS through koopjax")
        ax.axvline(mean, color="k", label="published mean and deviation")
        ax.axvspan(mean - sd, mean + sd, color="k", alpha=0.15, linewidth=0)
        ax.set(xlabel=name, yticks=[])
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    save_figure(figure, "fit_nuts")


def main():
    found = lynx_hare.fit(setup(), logarithms=True)
    counts = np.exp(found.data)
    start = jnp.log(jnp.array([*(found.params[name] for name in NAMES[:4]), *found.x0, 0.25, 0.25]))
    ours = {
        "`koopjax.solve`": through_koopjax,
        "with `stiff=False`": functools.partial(through_koopjax, stiff=False),
        "and `check=False`": unchecked(found.x0, found.params),
    }
    densities = {name: log_density(solution, counts) for name, solution in ours.items()}
    for method in ("Tsit5", "Dopri8") * peers.installed("diffrax"):
        solution = through_diffrax(method, found.x0, found.params)
        densities[f"diffrax, {method}"] = forward(log_density(solution, counts))
    heads = "Worst mean", "Worst deviation", "Warm-up and compiling", "Drawing"
    table = [["Solver", *heads, "Least effective samples a second"]]
    for name, density in densities.items():
        draws, warming, drawing = sample(density, start)
        effective = float(blackjax.diagnostics.effective_sample_size(draws[None]).min())
        mean = abs((draws.mean(0) - MEANS) / DEVIATIONS).max()
        deviation = abs(draws.std(0) / DEVIATIONS - 1).max()
        times = f"{warming:.1f} s", f"{drawing:.1f} s", f"{effective / drawing:.0f}"
        table.append([name, f"{mean:.3f} sd", f"{deviation:.1%}", *times])
        if len(table) == 2:
            draw(draws)
    publish("identification.md", "nuts", table)


if __name__ == "__main__":
    main()
