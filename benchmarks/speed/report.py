"""The table, the figure and the record of the machine."""

import importlib.metadata
import os
import platform
from pathlib import Path

import jax

from jaxsrf._base.core.library import loaded_core


def machine():
    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if "model name" in line]
        cpu = names[0].partition(":")[2].strip() if names else cpu
    installed = {d.name.lower(): d.version for d in importlib.metadata.distributions()}
    packages = "jaxsrf", "jax", "jaxlib", "diffrax", "numpy", "cuthbert", "dapper", "nedas"
    return {
        "cpu": cpu,
        "cores": os.cpu_count(),
        "device": jax.devices()[0].device_kind,
        "analysis": str(loaded_core()),
        "python": platform.python_version(),
        "versions": {name: installed.get(name) for name in packages},
    }


def meets(row, target):
    bound = row[target]
    return bound is None or (
        row["ratio"] >= bound if row["kind"] == "speedup" else row["ratio"] <= bound
    )


def _time(times):
    if times is None:
        return ""
    scale, unit = (1e-3, "ms") if times["microseconds"] > 1e4 else (1, "µs")
    median, low, high = (scale * x for x in (times["microseconds"], *times["range"]))
    digits = 1 if median < 100 else 0
    cpu = scale * times["cpu_microseconds"]
    span = f"{low:.{digits}f}–{high:.{digits}f}"
    return f"{median:.{digits}f} {unit} ({span}; CPU {cpu:.{digits}f})"


def table(rows):
    """The rows as Markdown."""
    lines = [
        "| Work | Against | Ours | Theirs | Ratio | Must | Aim | Compile | Gap |",
        "|---|---|---|---|---|---|---|---|---|",
    ]
    for row in rows:
        sign = "≥" if row["kind"] == "speedup" else "≤"
        targets = [
            ""
            if row[name] is None
            else f"{sign} {row[name]:g}{'' if meets(row, name) else ', missed'}"
            for name in ("must", "aim")
        ]
        ratio = (
            f"{row['ratio']:.1f}× {'as fast' if row['kind'] == 'speedup' else 'as long'}"
        )
        details = (
            [f"{row['ours']['compile_seconds']:.1f} s", f"{row['gap']:.0e}"]
            if "ours" in row
            else ["", ""]
        )
        cells = (
            row["work"],
            row["against"],
            _time(row.get("ours")),
            _time(row.get("theirs")),
            ratio,
        )
        lines.append("| " + " | ".join([*cells, *targets, *details]) + " |")
    return "\n".join(lines)


def figure(rows, path):
    import matplotlib.pyplot as plt

    kinds = {
        "speedup": "times as fast (more is better)",
        "cost": "times as long (less is better)",
    }
    groups = {kind: [row for row in rows if row["kind"] == kind] for kind in kinds}
    groups = {kind: group for kind, group in groups.items() if group}
    heights = [len(group) for group in groups.values()]
    fig, axes = plt.subplots(
        len(groups),
        figsize=(10, 1.8 + 0.3 * len(rows)),
        height_ratios=heights,
        squeeze=False,
        layout="constrained",
    )
    for ax, (kind, group) in zip(axes[:, 0], groups.items(), strict=True):
        labels = [f"{row['work']}, against {row['against']}" for row in group]
        ax.barh(
            labels,
            [row["ratio"] - 1 for row in group],
            left=1,
            color="#56B4E9",
            label="measured",
        )
        for name, marker in (("must", "|"), ("aim", "x")):
            bounds = [row[name] or float("nan") for row in group]
            ax.plot(bounds, labels, marker, color="black", markersize=8, label=name)
        ax.set(xscale="log", xlabel=kinds[kind])
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
        ax.invert_yaxis()
    fig.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    fig.savefig(path, dpi=100)
