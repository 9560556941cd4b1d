import csv
import shutil
import signal
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from gammapy.estimators import FluxPoints
from helpers.commands import SOURCES, refusal, spiseg, write_catalog, write_field
from helpers.osa import write_osa_group

from gammapy_spiseg import FieldResult, SPIBackground, SPIDataset
from gammapy_spiseg.data.names import from_fits_text
from gammapy_spiseg.data.times import to_time
from gammapy_spiseg.datasets.demo import demo_fluxes

OUT = Path("spiseg_out")


def summary(folder=OUT):
    return Table.read(folder / "summary.ecsv")


def result(folder=OUT):
    return FieldResult.read(folder / "field.fits")


def curves(folder=OUT):
    return sorted(path.name for path in (folder / "lightcurves").iterdir())


def stock_flux(path):
    return FluxPoints.read(path, format="lightcurve").flux.quantity.to_value("cm-2 s-1")[..., 0, 0]


def assert_right_fluxes(found):
    flarer, steady = found.bins("Flarer"), found.bins("Steady X-1")
    assert (len(flarer), len(steady)) == (3, 1)
    assert (np.abs(flarer["flux"] - [0.02, 0.12, 0.02]) < 4 * flarer["flux_err"]).all()
    assert abs(steady["flux"][0] - 0.05) < 4 * steady["flux_err"][0]


def test_demo():
    output = spiseg("demo", "--out", "a/b")
    assert output.stderr == ""
    table, truth = summary(Path("a/b")), demo_fluxes()
    assert sorted(table["name"]) == sorted(truth.colnames[2:])
    for row in table:
        assert len(stock_flux(f"a/b/{row['file']}")) == row["n_bins"]
        if np.ptp(truth[row["name"]]) == 0:
            assert abs(row["flux"] - truth[row["name"]][0]) < 4 * row["flux_err"]
    assert "simulated" in Path("a/b/report.html").read_text(encoding="utf-8")


def test_real_crab(shared_data):
    group, catalog = "spi/crab_0044/og_spi.fits.gz", "catalogs/spi_cat_0043.fits"
    spiseg("run", shared_data / group, "--catalog", shared_data / catalog, "--energy", 50, 122.5)
    (crab,) = summary()[summary()["name"] == "Crab"]
    assert crab["flux"] == pytest.approx(0.0825, rel=0.05)
    assert crab["n_bins"] == 1 and crab["reduced_chi2"] <= 1.2
    assert stock_flux(OUT / "lightcurves/Crab.fits") == pytest.approx(crab["flux"], rel=1e-6)
    assert "1A_0535+262.fits" in curves()
    assert "No unlisted source was found" in (OUT / "report.html").read_text(encoding="utf-8")


def test_real_empty_field_needs_its_edges(shared_data):
    command = ["run", shared_data / "spi/empty_field", "--add-source", "Trial=20.3,-12.3"]
    assert "--channel-edges" in refusal(*command)
    edges = "25,35.12,49.33,69.29,97.33,136.71,143.17,194.97,201.77,284.09,400"
    spiseg(*command, "--channel-edges", edges, "--energy", 25, 49.33)
    assert abs(summary()["significance"][0]) < 3


def test_a_missing_source_is_pointed_at(inputs):
    output = spiseg(*inputs.run, "--drop-source", "steady x-1")
    assert "found an unlisted source, SPI J" in output.stderr
    assert "Unlisted sources: 1" in output.stdout
    (row,) = Table.read(OUT / "transients.ecsv")
    assert np.hypot(row["ra"] - 75, row["dec"] + 22) < 0.15
    assert "left out of the fit on request" in (OUT / "report.html").read_text(encoding="utf-8")


def test_hostile_names_stay_text(tmp_path):
    names = ["<script>alert(1)</script>", "../x", "=1+1", "\u03b7 Car \u661f", "a b", "a/b"]
    names += ["$\\frac{$", 'say "hi", #1', "/tmp/abs", ".."]
    places = [(70 + 7 * np.cos(i), -25 + 0.7 * i * np.sin(2 * i)) for i in range(len(names))]
    inputs = write_field(tmp_path / "in", dict(zip(names, places, strict=True)))
    names.append("#2")  # a comment in a catalogue
    exports = ["--export", "csv", "--export", "ogip", "--export", "ecsv"]
    spiseg(*inputs.run, "--add-source", "#2=70,-17", *exports)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", OUT.name]
    table = summary()
    assert list(table["name"]) == names == result().names
    assert len(set(table["file"])) == len(names) == len(curves()) / 4
    for name, file in table.iterrows("name", "file"):
        assert (OUT / file).parent == OUT / "lightcurves"
        assert from_fits_text(fits.getval(OUT / file, "OBJECT", extname="FLUXPOINTS")) == name
    with (OUT / "summary.csv").open(encoding="utf-8", newline="") as stream:
        written = [row["name"] for row in csv.DictReader(stream)]
    assert written == [f"'{name}" if name[0] == "=" else name for name in names]
    assert names[0] not in (OUT / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_keeps_the_best_bins_and_says_so(inputs, monkeypatch, number):
    @contextmanager
    def press_ctrl_c(*_):
        presses = [number]
        yield lambda *_: presses and signal.raise_signal(presses.pop())

    monkeypatch.setattr("gammapy_spiseg.estimators.band_fits.progress_bar", press_ctrl_c)
    assert "Interrupted" in spiseg(*inputs.run, status=130).stderr
    assert result().interrupted
    assert all("interrupted" in flags for flags in summary()["flags"])
    assert fits.getval(OUT / "lightcurves/Flarer.fits", "STOPPED", extname="FLUXPOINTS")
    assert "The search was interrupted" in (OUT / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "stage", ["report.html.plot_search_map", "core.transients.search.confusion"]
)
def test_ctrl_c_during_the_maps_keeps_the_light_curves(inputs, monkeypatch, stage):
    target = f"gammapy_spiseg.{stage}"
    monkeypatch.setattr(target, lambda *a, **k: signal.raise_signal(signal.SIGINT))
    assert "light curves are complete" in spiseg(*inputs.run, status=130).stderr
    assert not result().interrupted
    assert_right_fluxes(result())


def test_image_method(inputs):
    pointings = inputs.dataset.pointings
    Path("curves").mkdir()
    columns = pointings["tstart"] + 51544, pointings["tstop"] + 51544, 100 * inputs.flare
    table = Table([*columns, np.full(50, 0.1)], names=["tstart", "tstop", "rate", "error"])
    table.write("curves/Flarer.csv")
    options = ["--external-options", "penalty=10", "--external-options", "min-length=2"]
    spiseg(*inputs.run, "--method", "image", "--external", "curves", *options)
    assert list(result().bins("Flarer")["first"]) == [0, 20, 30]
    assert "In 3 bins the correlation is" in (OUT / "report.html").read_text(encoding="utf-8")


@pytest.mark.usefixtures("no_report")
class TestOptions:
    def test_source_picks_what_is_written_and_overwrite_leaves_nothing_stale(self, inputs):
        spiseg(*inputs.run)
        assert curves() == ["Flarer.fits", "Steady_X-1.fits"]
        assert_right_fluxes(result())
        whole = summary()
        (OUT / "lightcurves/mine.fits").touch()
        assert "--overwrite" in refusal(*inputs.run)
        assert spiseg(*inputs.run, "--overwrite", "--source", "75.1 -22", "-q").output == ""
        assert curves() == ["Steady_X-1.fits", "mine.fits"]
        assert list(summary()["flux"]) == [whole["flux"][1]]
        assert len(result()) == 2

    def test_a_failed_rerun_keeps_the_old_results(self, inputs, monkeypatch):
        spiseg(*inputs.run)
        before = {path: path.read_bytes() for path in OUT.rglob("*") if path.is_file()}
        monkeypatch.setattr(
            "gammapy_spiseg.workflow.products.write_report", lambda *a, **k: Path("/").read_text()
        )
        refusal(*inputs.run, "--overwrite", "--penalty", 1000)
        saved = OUT / "unfinished_field.fits"
        assert FieldResult.read(saved).settings["penalty"] == {"default": 1000}
        saved.unlink()
        assert {path: path.read_bytes() for path in OUT.rglob("*") if path.is_file()} == before

    def test_bands_with_a_gap_keep_their_edges(self, inputs):
        spiseg(*inputs.run, "--energy", 50, 80, "--energy", 25, 35, "--source", "steadyx1")
        points = FluxPoints.read(OUT / "lightcurves/Steady_X-1.fits", format="lightcurve")
        assert points.geom.axes["energy"].edges.to_value("keV") == pytest.approx([25, 35, 50, 80])
        by_energy = dict(zip(summary()["energy_min"], summary()["flux"], strict=True))
        expected = [by_energy[25], np.nan, by_energy[50]]
        np.testing.assert_allclose(
            points.flux.quantity.to_value("cm-2 s-1").ravel(), expected, rtol=1e-6
        )

    @pytest.mark.parametrize("flags", ["--energy 25 50", "--energy 35 50 --no-shared-bins"])
    def test_bands_that_cannot_share_a_file(self, inputs, flags):
        spiseg(*inputs.run, "--energy", 25, 35, *flags.split(), "--source", "Steady X-1")
        assert "Steady_X-1_25-35keV.fits" in curves()
        for row in summary():
            assert stock_flux(OUT / row["file"]) == pytest.approx(row["flux"], rel=1e-6)

    def test_exports(self, inputs):
        exports = [word for kind in ("pha", "csv", "ogip", "ecsv") for word in ("--export", kind)]
        spiseg(*inputs.run, "--source", "Flarer", "--upper-limits", *exports)
        assert curves() == ["Flarer.csv", "Flarer.ecsv", "Flarer.fits", "Flarer.lc"]
        assert len(list(OUT.glob("spectra/Flarer_bin?.pha"))) == 3
        table, bins = Table.read(OUT / "lightcurves/Flarer.csv"), result().bins("Flarer")
        assert list(table["time_min"]) == list(bins["time_min"].tt.mjd)
        assert list(table["flux_ul"]) == list(bins["flux_ul"])

    def test_a_transient_added_by_position(self, inputs):
        catalog = write_catalog(Path("one.csv"), {"Steady X-1": SOURCES["Steady X-1"]})
        spiseg("run", inputs.group, "--catalog", catalog, "--add-source", "Flarer=70,-25")
        assert_right_fluxes(result())

    def test_one_source_per_exposure_and_the_rest_on_found_bins(self, inputs):
        spiseg(*inputs.run, "--out", "first")
        spiseg(*inputs.run, "--binning", "first/field.fits", "--binning", "Steady X-1=exposure")
        assert list(summary()["n_bins"]) == [3, 50]

    def test_intervals_from_text_and_from_a_table(self, inputs):
        start, stop = (inputs.dataset.pointings[key] + 51544 for key in ("tstart", "tstop"))
        Table({"time_min": start[[0, 7]], "time_max": stop[[6, 49]]}).write("bins.ecsv")
        text = f"Flarer={start[0]}..{stop[19]},{start[20]}..{stop[29]},{start[30]}..{stop[49]}"
        spiseg(*inputs.run, "--binning", text, "--binning", "Steady X-1=bins.ecsv")
        assert list(result().bins("Flarer")["first"]) == [0, 20, 30]
        assert list(result().bins("Steady X-1")["first"]) == [0, 7]

    def test_selection(self, inputs):
        ids = inputs.dataset.pointings["id"]
        Path("bad.txt").write_text(f"{ids[0]}  # noisy\n{ids[1]}\n")
        flags = ["--exclude", "bad.txt", "--exclude", ids[2], "--detectors", "0-17"]
        spiseg(*inputs.run, *flags, "--around", "Flarer", "--radius", 5)
        found = result()
        assert list(found.dropped["id"][found.dropped["reason"] == "excluded"]) == list(ids[:3])
        assert "outside the region" in found.dropped["reason"]
        assert list(found.detectors) == list(range(18))

    def test_dates_are_utc_as_the_help_says(self, inputs):
        # 30 s after two pointings' middles. TT is 64 s ahead, so as TT they would be before them.
        first, last = (to_time(inputs.dataset.observation.ijd[[9, 39]]) + 30 * u.s).utc.isot
        spiseg(*inputs.run, "--time-min", first, "--time-max", last)
        assert list(result().pointings["id"]) == list(inputs.dataset.pointings["id"][10:40])
        text = " ".join(spiseg("run", "--help").output.split())
        for flag in ("--time-min", "--time-max", "--binning", "--change-points"):
            assert "ISO date (UTC) or an MJD (TT)" in text.split(f"{flag} ")[1].split(" --")[0]

    def test_background_from_an_empty_field(self, inputs):
        empty = write_field(Path("empty"), {"Nothing": (70, -25)}, n=2)
        flags = ["--empty-field", empty.group, "--background-level", "tracer"]
        spiseg(*inputs.run, *flags)
        assert "empty fields" in result().settings["background"]
        assert "tracer" in result().settings["background"]

    def test_a_saved_dataset_keeps_its_background(self, inputs):
        SPIDataset.read(inputs.group, background=SPIBackground(pattern="revolution")).write(
            "a.fits"
        )
        spiseg("run", "a.fits", "--catalog", inputs.catalog)
        assert "revolution" in result().settings["background"]


class TestBadInput:
    @pytest.fixture
    def member(self, inputs):
        shutil.copytree(inputs.group.parent, "obs")
        return Path("obs/spi/evts_det_spec.fits")

    def refused(self, inputs, *flags, group="obs"):
        line = refusal("run", group, "--catalog", inputs.catalog, *flags)
        assert not OUT.exists()
        return line

    def altered(self, inputs, **arrays):
        write_osa_group(replace(inputs.dataset.observation, **arrays), "obs")
        return ["run", "obs", "--catalog", inputs.catalog]

    def test_missing_member(self, inputs, member):
        member.unlink()
        assert member.name in self.refused(inputs)

    def test_truncated_member(self, inputs, member):
        member.write_bytes(member.read_bytes()[:-6000])
        assert member.name in self.refused(inputs)

    def test_mismatched_member(self, inputs, member):
        other = write_osa_group(inputs.dataset.observation.take(slice(40)), "other")
        shutil.copyfile(other.parent / "spi" / member.name, member)
        assert member.name in self.refused(inputs)

    def test_no_pointing_left(self, inputs):
        assert "no pointing is left" in self.refused(inputs, "--revolutions", 9, group=inputs.group)

    def test_source_never_in_view(self, inputs):
        line = self.refused(inputs, "--source", "far away", group=inputs.group)
        assert "'Far away' is never in view" in line

    def test_no_source_in_view(self, inputs):
        catalog = write_catalog(Path("far.csv"), {"Far away": SOURCES["Far away"]})
        assert "far.csv" in refusal("run", inputs.group, "--catalog", catalog)
        assert not OUT.exists()

    def test_out_is_a_file(self, inputs):
        Path("file").touch()
        assert "file: is a file" in refusal(*inputs.run, "--out", "file")

    def test_no_live_time(self, inputs):
        self.altered(inputs, livetime=np.zeros((50, 19)))
        assert "live time" in self.refused(inputs)

    def test_no_counts(self, inputs):
        self.altered(inputs, counts=np.zeros((50, 19, 3)))
        assert "counts" in self.refused(inputs)

    def test_overlapping_pointings_count_once(self, inputs, no_report):
        part = write_osa_group(inputs.dataset.observation.take(slice(10, 30)), "part")
        assert "duplicate" in spiseg(*inputs.run, part).stderr
        assert (len(result().pointings), len(result().dropped)) == (50, 20)
        assert_right_fluxes(result())

    def test_some_unusable_counts_and_live_times(self, inputs):
        data = inputs.dataset.observation
        counts, livetime = data.counts.copy(), data.livetime.copy()
        counts[3, 4], counts[8, 2], counts[12, 7], counts[40] = np.nan, -5, 0, 0
        livetime[45], livetime[5, 6] = 0, 0
        spiseg(*self.altered(inputs, counts=counts, livetime=livetime))
        assert_right_fluxes(result())
        assert len(result().dropped) == 2

    def test_one_exposure_gives_no_number(self, inputs):
        first = inputs.dataset.pointings["id"][0]
        assert "exposure" in self.refused(inputs, "--include", first, group=inputs.group)

    def test_two_sources_at_one_position(self, inputs):
        assert "Twin" in spiseg(*inputs.run, "--add-source", "Twin=75,-22").stderr
        rows = {row["name"]: row for row in summary()}
        for name in ("Twin", "Steady X-1"):
            assert np.isnan(rows[name]["flux"]) and "undetermined" in rows[name]["flags"]
        assert rows["Flarer"]["n_bins"] == 3
