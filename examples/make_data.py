"""Write the synthetic data of the examples, with SciPy's integrator and seeded noise."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

HERE = Path(__file__).parent


def predator_prey(rng):
    def field(t, x):
        return [(0.6 - 0.025 * x[1]) * x[0], (0.028 * x[0] - 0.9) * x[1]]

    ts = np.arange(25.0)
    ys = solve_ivp(field, ts[[0, -1]], [35, 6], t_eval=ts, rtol=1e-10, atol=1e-12).y.T
    yield "# Synthetic data, from make_data.py: alpha 0.6, beta 0.025, gamma 0.9, delta 0.028,"
    yield "# starting at hare 35 and lynx 6, with Gaussian noise of standard deviation 1.5."
    yield "year,hare,lynx"
    for t, (hare, lynx) in zip(ts, ys + rng.normal(0, 1.5, ys.shape), strict=True):
        yield f"{t:g},{hare:.1f},{lynx:.1f}"


def driven_spring(rng):
    ts = np.arange(41) / 4
    yield "# Synthetic data, from make_data.py: m 2, k 8, ε 3, c 0.8, released from rest at"
    yield "# x = 0.5 and -0.3, with Gaussian noise of standard deviation 0.01 on x."
    yield "run,time (s),force (N),x (m)"
    for name, start, frequency in (("slow", 0.5, 0.9), ("fast", -0.3, 2.6)):
        force = np.round(3 * np.sin(frequency * ts), 2)

        def field(t, x, force=force):
            return [x[1], (np.interp(t, ts, force) - 8 * x[0] - 3 * x[0] ** 3 - 0.8 * x[1]) / 2]

        xs = solve_ivp(field, ts[[0, -1]], [start, 0], t_eval=ts, rtol=1e-10, atol=1e-12).y[0]
        for t, u, x in zip(ts, force, xs + rng.normal(0, 0.01, len(ts)), strict=True):
            yield f"{name},{t:g},{u:g},{x:.3f}"


def cooling(rng):
    minutes = np.array([0, 2, 5, 10, 15, 20, 30, 45, 60, 90])
    values = 21 + 64 * np.exp(-0.05 * minutes) + rng.normal(0, 0.2, len(minutes))
    yield "# Synthetic data, from make_data.py: k 0.05 per minute and room 21, from 85, with"
    yield "# Gaussian noise of standard deviation 0.2."
    yield "Time,Temperature (°C)"
    for minute, value in zip(minutes.tolist(), values, strict=True):
        yield f"{datetime(2024, 3, 15, 14, 30) + timedelta(minutes=minute)},{value:.1f}"


def dosing(rng):
    ka, ke, volume = 1.2, 0.2, 30

    def by_mouth(t):
        return (t > 0) * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))

    def by_vein(t):  # Over two hours.
        return (np.exp(-ke * np.maximum(t - 2, 0)) - np.exp(-ke * t)) / (2 * ke)

    ts = np.array([0.5, 1, 2, 4, 8, 12, 13, 16, 24, 36, 48])
    subjects = {
        1: ("100,1,0,1,12", 100 * (by_mouth(ts) + by_mouth(np.maximum(ts - 12, 0)))),
        2: ("150,2,75,0,0", 150 * by_vein(ts)),
    }
    yield "# Synthetic data, from make_data.py: ka 1.2 and ke 0.2 per hour, and volume 30, with"
    yield "# Gaussian noise of 8% of each value."
    yield "ID,TIME,AMT,CMT,RATE,ADDL,II,DV"
    for subject, (dose, amounts) in subjects.items():
        yield f"{subject},0,{dose},."
        for t, value in zip(ts, amounts / volume * rng.normal(1, 0.08, len(ts)), strict=True):
            yield f"{subject},{t:g},.,2,.,.,.,{'<0.05' if value < 0.05 else f'{value:.3f}'}"


if __name__ == "__main__":
    for make in (predator_prey, driven_spring, cooling, dosing):
        lines = make(np.random.default_rng(0))
        (HERE / f"{make.__name__}.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
