"""The benchmark's tables and its figure."""

import statistics

import numpy as np

from experiments.benchmark.cases import BOXES, CASES
from experiments.common import save_figure

WARM_TARGETS = {"weak": (245, 2500), "dense": (12, 45), "strong": (40, 350), "halo": (35, 600)}
"""The speed of `flow(x0)` that is aimed at, over heyoka's and over diffrax's."""

LATER_TARGETS = {"weak": 15, "strong": 20, "halo": 4}
"""The same for a later `solve` over heyoka. Otherwise it is 4 with a polynomial, or a quarter."""

SOLVE_SECONDS = 0.025
"""What a later `solve` of those may take, beyond twice the time of `flow(x0)`."""


def ratio(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:,.0f}x" if value >= 10 else f"{value:#.2g}x"


def seconds(value: float) -> str:
    if np.isnan(value):
        return "-"
    return (
        f"{value:.0f} s"
        if value >= 10
        else f"{value:#.2g} s"
        if value >= 0.1
        else f"{1e3 * value:.2g} ms"
    )


def time_of(found: dict, solver: str, kind: str = "warm") -> float:
    return getattr(found[solver], kind) if solver in found else np.nan


def over(found: dict, peer: str, ours: str = "solve", kind: str = "warm") -> float:
    """How many times faster koopjax is."""
    return time_of(found, peer, kind) / time_of(found, ours, kind)


def targets(results: dict, fit: float, one: float) -> list[list[str]]:
    """`fit` and `one` are the speeds of a fit and of one state, over their peers'."""
    rows = [["Work", "Peer", "Speed over the peer's", "Target", "Met"]]

    def add(work, peer, speed, target):
        if not np.isnan(speed):
            rows.append(
                [work, peer, ratio(speed), ratio(target), "yes" if speed >= target else "no"]
            )

    for name, found in results.items():
        usual = 0.25 if found["solve"].setting["method"] == "direct" else 4
        add(
            f"Later `solve`, {name}",
            "heyoka",
            over(found, "heyoka"),
            LATER_TARGETS.get(name, usual),
        )
    for name in filter(LATER_TARGETS.__contains__, results):
        found = results[name]
        allowed = (2 * time_of(found, "flow") + SOLVE_SECONDS) / time_of(found, "solve")
        add(f"Later `solve`, {name}", "twice `flow(x0)`, plus 25 ms", allowed, 1)
        add(f"First `solve` of 1e7, {name}", "heyoka", over(found, "heyoka", kind="large"), 1)
    clouds = [found for name, found in results.items() if name not in BOXES]
    for work, ours, kind, target in (
        ("First `solve`", "solve", "first", 1),
        ("Later `solve`", "solve", "warm", 2),
        ("`jit(solve)`", "jitted", "warm", 1),
    ):
        speeds = [over(found, "diffrax", ours, kind) for found in clouds]
        add(f"{work}, the worst cloud", "diffrax", np.min(speeds or [np.nan]), target)
    mean = statistics.geometric_mean([over(found, "diffrax") for found in clouds] or [np.nan])
    add("Later `solve`, the clouds' geometric mean", "diffrax", mean, 20)
    for name in filter(BOXES.__contains__, results):
        for peer, target in zip(("heyoka", "diffrax"), WARM_TARGETS[name], strict=True):
            add(f"Warm `flow(x0)`, {name}", peer, over(results[name], peer, "flow"), target)
    add("Later fit of eps on 2,000 runs", "diffrax with optimistix", fit, 20)
    add("Later `solve` of one state", "SciPy", one, 1)
    return rows


def calls(results: dict) -> list[list[str]]:
    rows = [
        ["Case", "Method", "First call", "diffrax", "heyoka", "Later call", "diffrax", "heyoka"]
    ]
    for name, found in results.items():
        times = [
            seconds(time_of(found, solver, kind))
            for kind in ("first", "warm")
            for solver in ("solve", "diffrax", "heyoka")
        ]
        rows.append([name, found["solve"].setting["method"], *times])
    return rows


def headline(results: dict) -> list[list[str]]:
    rows = [
        [
            "Case",
            "Method",
            "First call, over diffrax",
            "over heyoka",
            "Later, over diffrax",
            "over heyoka",
        ]
    ]
    for name, found in results.items():
        speeds = [
            ratio(over(found, peer, kind=kind))
            for kind in ("first", "warm")
            for peer in ("diffrax", "heyoka")
        ]
        rows.append([name, found["solve"].setting["method"], *speeds])
    return rows


def kernels(results: dict, product_rate: float) -> list[list[str]]:
    rows = [
        [
            "Case",
            "Terms",
            "Warm `flow(x0)`",
            "Of the write speed",
            "Of the product's rate",
            "Over a Taylor map",
        ]
    ]
    for name in filter(BOXES.__contains__, results):
        found, case = results[name], CASES[name]
        flow, taylor = found["flow"], found.get("taylor_map")
        work = flow.setting["terms"] * case.count * len(case.ts) * len(case.box[0])
        shares = over(found, "writing", "flow"), work / flow.warm / product_rate
        rival = (
            "diverges" if taylor and taylor.excess > 1 else ratio(over(found, "taylor_map", "flow"))
        )
        rows.append(
            [
                name,
                str(flow.setting["terms"]),
                seconds(flow.warm),
                *(f"{s:.0%}" for s in shares),
                rival,
            ]
        )
    return rows


def jitted(results: dict) -> list[list[str]]:
    clouds = [name for name in results if name not in BOXES]
    speeds = (ratio(over(results[name], "diffrax", "jitted")) for name in clouds)
    return [["Cloud", *clouds], ["Speed over diffrax's", *speeds]]


def settings(results: dict) -> list[list[str]]:
    def described(result) -> str:
        if result is None:
            return "-"
        words = [
            f"{k} {v:.1e}" if k == "tol" else k if v is True else f"{k} {v}"
            for k, v in result.setting.items()
            if v
        ]
        return f"{result.excess:.2f} ({', '.join(words).replace('method ', '')})"

    rows = [["Case", "`solve`", "`flow(x0)`", "diffrax", "heyoka"]]
    for name, found in results.items():
        rows.append(
            [name, *(described(found.get(s)) for s in ("solve", "flow", "diffrax", "heyoka"))]
        )
    return rows


def draw(results: dict) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(9, 4.4), layout="constrained", sharey=True)
    marks = {"solve": ("koopjax", "o"), "diffrax": ("diffrax", "s"), "heyoka": ("heyoka", "^")}
    names = [f"{name} ({found['solve'].setting['method']})" for name, found in results.items()]
    for ax, kind, title in zip(axes, ("first", "warm"), ("First call", "Later call"), strict=True):
        for solver, (label, mark) in marks.items():
            times = [time_of(found, solver, kind) for found in results.values()]
            ax.semilogx(times, names, mark, label=label)
        ax.set(title=title, xlabel="seconds (less is better)")
        ax.grid(alpha=0.3)
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save_figure(figure, "speed")
