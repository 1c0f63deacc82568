"""The benchmark's tables and its figure."""

import numpy as np

from experiments.benchmark.cases import BOXES, CASES
from experiments.common import save_figure

HEADLINE = {
    "weak": "Duffing's oscillator, a million states",
    "satellite": "a day in orbit, 100,000 states",
    "robertson": "stiff kinetics, 100,000 states",
    "separatrix": "pendulums that swing or spin, which no polynomial fits, 100,000 states",
}
"""The README's cases: one for each method, and a stiff one."""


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


def speeds(results: dict, titles: dict[str, str]) -> list[list[str]]:
    """How many times faster `solve` is, in the cases that have `titles`."""
    heads = "First call, over diffrax", "over heyoka", "Later, over diffrax", "over heyoka"
    rows = [["Case", "Method", *heads]]
    for name, title in titles.items():
        cells = [
            ratio(over(results[name], peer, kind=kind))
            for kind in ("first", "warm")
            for peer in ("diffrax", "heyoka")
        ]
        rows.append([title, results[name]["solve"].setting["method"], *cells])
    return rows


def oldest(results: dict) -> list[list[str]]:
    """The speeds of every case."""
    return speeds(results, {name: name for name in results})


def extremes(results: dict, one_state: tuple[float, float]) -> list[list[str]]:
    """The most states and the fewest."""
    rows = [["Work", "`solve`", "Peer", "Its time"]]
    for name, found in results.items():
        if not np.isnan(ours := time_of(found, "solve", "large")):
            theirs = seconds(time_of(found, "heyoka", "large"))
            rows.append([f"{name}: first call, 1e7 states", seconds(ours), "heyoka", theirs])
    ours, theirs = map(seconds, one_state)
    return [*rows, ["weak: later call, one state", ours, "SciPy", theirs]]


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
    heads = (
        "First call",
        "Later call",
        "First, over diffrax",
        "Later, over diffrax",
        "Error / `tol`",
    )
    rows = [["Case", "Method", *heads]]
    for name, found in results.items():
        ours = found["jitted"]
        speeds = (ratio(over(found, "diffrax", "jitted", kind)) for kind in ("first", "warm"))
        times = seconds(ours.first), seconds(ours.warm)
        rows.append([name, ours.setting["method"], *times, *speeds, f"{ours.excess:.2f}"])
    return rows


def gradients(timings: dict) -> list[list[str]]:
    titles = {  # Each with the setting of diffrax that is as accurate.
        "solve": ("`solve`, at 1e-6", "diffrax"),
        "diffrax": ("diffrax, at 1e-6", None),
        "objective": ("`objective`, at 1e-8", "diffrax, tighter"),
        "with gaps": ("the same, with a tenth of the data missing", "diffrax, tighter"),
        "diffrax, tighter": ("diffrax, at 1e-8", None),
    }
    heads = "First call", "Later call", "Later, over diffrax", "Memory", "With 200,000 runs"
    rows = [["Through", *heads]]
    for who in filter(timings.__contains__, titles):
        (title, peer), ours, more = titles[who], timings[who], timings.get(f"{who}, ten times")
        times = seconds(ours.first), seconds(ours.later), ratio(over(timings, peer, who, "later"))
        larger = "-" if more is None else f"{seconds(more.later)}, {more.memory / 1e6:,.0f} MB"
        rows.append([title, *times, f"{ours.memory / 1e6:,.0f} MB", larger])
    return rows


def headline(results: dict, timings: dict) -> list[list[str]]:
    """The README's table."""
    rows = speeds(results, HEADLINE)
    under_jit = {"solve": results["weak"]["jitted"]}
    rows += speeds(
        {"weak": results["weak"] | under_jit},
        {"weak": "Duffing's oscillator inside `jit`, a million states"},
    )[1:]
    first, later = (
        ratio(over(timings, "diffrax, tighter", "objective", kind)) for kind in ("first", "later")
    )
    title = "the gradient of `objective` in 3 parameters, 20,000 runs"
    return [*rows, [title, "map", first, "-", later, "-"]]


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
            ax.semilogx(times, names, mark, label=label, zorder=3 if solver == "solve" else 2)
        ax.set(title=title, xlabel="seconds (less is better)")
        ax.grid(alpha=0.3)
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save_figure(figure, "speed")
