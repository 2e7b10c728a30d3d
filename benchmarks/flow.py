"""Twenty members on a 128 × 128 turbulent flow: localized, global, and running free.

python -m benchmarks.flow
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxsrf as srf

MEMBERS = 20


def track(experiment, half_width, key, names=("localized", "global", "free")):
    """The truth, and the ensemble mean of each named run, at every analysis."""
    truth, data, ensemble, _ = experiment.simulate(key, MEMBERS)
    size = truth.shape[-1]
    cells = np.indices((size, size)).reshape(2, -1).T
    loc = srf.Localization(cells, cells[experiment.observe], half_width, srf.Periodic(size))
    unseen = srf.Observations(data.times, np.nan * data.values, data.R, data.observe)
    runs = {"localized": (loc, data), "global": (None, data), "free": (None, unseen)}
    means = {}
    for name in names:
        localization, record = runs[name]
        filt = srf.EnsembleFilter(experiment.model, srf.ETKF(), 1.05, localization)
        run = srf.run_filter(filt, ensemble, record, experiment.t0)
        means[name] = np.asarray(run.mean)
    return np.asarray(truth), means


def errors(truth, mean):
    return np.sqrt(np.mean((mean - truth) ** 2, axis=(1, 2)))


def main():
    experiment = srf.experiments.barotropic_flow(dtype=np.float32)
    truth, means = track(experiment, 12.0, jax.random.key(0))
    figure, axes = plt.subplots(1, 4, figsize=(11, 2.8), layout="constrained")
    maps = {
        "truth": truth,
        "localized mean": means["localized"],
        "global mean": means["global"],
    }
    for ax, (name, fields) in zip(axes, maps.items(), strict=False):
        image = ax.imshow(fields[-1], cmap="RdBu_r", vmin=-10, vmax=10, origin="lower")
        ax.set(title=name, xticks=[], yticks=[])
    figure.colorbar(image, ax=axes[0], label="vorticity", location="left")
    styles = ("#0072B2", "-"), ("#D55E00", "--"), ("black", ":")
    for (name, mean), (colour, dashes) in zip(means.items(), styles, strict=True):
        error = errors(truth, mean)
        print(f"{name:>10}: {error[experiment.burn_in :].mean():.3f}")
        axes[3].plot(experiment.times, error, dashes, color=colour, label=name)
    axes[3].set(title="error of the mean", xlabel="time", ylabel="RMSE", ylim=(0, None))
    axes[3].legend(frameon=False)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/flow.png", dpi=80)


if __name__ == "__main__":
    main()
