"""Draw the README's figure from the demo: ``python docs/make_figure.py``."""

from pathlib import Path

from matplotlib.figure import Figure

from gammapy_spiseg import LightCurveSegmentationEstimator, demo_dataset, demo_fluxes

field, truth = LightCurveSegmentationEstimator().run_field(demo_dataset()), demo_fluxes()
origin = int(truth["time_min"][0].mjd)
days = (truth["time_min"].mjd + truth["time_max"].mjd) / 2 - origin

figure = Figure(figsize=(8, 4.4), layout="constrained")
panels = figure.subplots(2, 2, sharex=True).ravel()
for axes, name in zip(
    panels, ["Sim Outburst", "Sim Steps", "Sim Flare", "Sim Steady"], strict=True
):
    bins = field.bins(name)
    start, stop = bins["time_min"].mjd - origin, bins["time_max"].mjd - origin
    axes.plot(days, truth[name], color="0.65", linewidth=1, label="true flux")
    errors = {"yerr": bins["flux_err"], "xerr": (stop - start) / 2}
    axes.errorbar((start + stop) / 2, bins["flux"], **errors, fmt="none", label="bins found")
    axes.set_title(f"{name}: {len(bins)} bin{'s' * (len(bins) > 1)}", fontsize="medium")
    axes.set_ylim(-0.008, 0.13)
panels[0].legend(frameon=False)
figure.supxlabel(f"Days from MJD {origin} (simulated data)", fontsize="medium")
figure.supylabel("Photons/cm$^2$/s at 25-50 keV", fontsize="medium")
figure.savefig(Path(__file__).with_name("demo.png"), dpi=100)
