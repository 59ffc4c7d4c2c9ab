"""`keplerjc` and `keplersc`."""

import json
import shutil

import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner

import arc2lake
from arc2lake.cli.oxford import keplerjc, keplersc
from tests.helpers import edited, group


def call(tool, *words):
    return CliRunner().invoke(tool, list(map(str, words)), catch_exceptions=False)


@pytest.fixture
def jumpy(lake, files, folder):
    """A copy of a star with a dropout, and its row of the lake."""
    result = group(lake)
    position = int(result["n_jumps"].values.argmax())
    return folder / files[position].name, result.isel(target=position), shutil.copy(files[position], folder)


def test_the_two_commands_give_the_lakes_results_in_copies(jumpy, sky, files, tmp_path):
    path, star, _ = jumpy
    assert call(keplerjc, path.parent, "--savedir", tmp_path / "out", "--logfile", tmp_path / "log").exit_code == 0
    assert call(keplersc, tmp_path / "out", sky, "--inplace", "--input_type", "JCR").exit_code == 0
    assert path.name in (tmp_path / "log").read_text() and [one.name for one in (tmp_path / "out").iterdir()] == [
        path.name
    ]
    with fits.open(tmp_path / "out" / path.name, checksum=True) as units:
        units.verify("exception")
        table = units[1].data
        header = units[1].header
        np.testing.assert_array_equal(table["JCR_FLUX"], star["jump_flux"])
        np.testing.assert_allclose(table["CBV_FLUX"], star["flux"], rtol=1e-6)
        np.testing.assert_array_equal(table["CBV_FLUX"], table[f"CBV{header['CBV_NB']}FLUX"])
        np.testing.assert_array_equal(table["SAP_FLUX"], fits.getdata(path)["SAP_FLUX"])
        assert (header["CBV_NB"], header["CBV_NMAX"], len(json.loads(header["CBV_WTS"]))) == (
            star["n_cbv"],
            8,
            star["n_cbv"],
        )
        assert any(kind.startswith("dropout") for kind in json.loads(header["JTYPES"]))
        assert len(json.loads(header["JLOCS"])) == len(json.loads(header["JAMPS"]))
        for suffix, metric in (("SIG", "sigma"), ("RAN", "range"), ("CDPP", "cdpp")):
            np.testing.assert_allclose(
                [header[f"{stage}_{suffix}"] for stage in ("SAP", "PDC", "JCR", "CBV")], star[metric], rtol=1e-3
            )


def test_a_second_pass_leaves_nothing_stale(jumpy, sky):
    path = jumpy[0]
    call(keplersc, path, sky, "--inplace")
    call(keplersc, path, sky, "--inplace", "--nBmax", 2)
    assert [name for name in fits.getdata(path).names if "CBV" in name] == ["CBV_FLUX", "CBV1FLUX", "CBV2FLUX"]
    call(keplerjc, path, "--inplace")
    assert "CBV_FLUX" not in fits.getdata(path).names and "CBV_NB" not in fits.getheader(path, 1)
    assert "1 already searched" in call(keplerjc, path, "--inplace", "--skip-searched").stdout


def test_a_mask_protects_a_step(jumpy, tmp_path):
    path, star, _ = jumpy
    table = fits.getdata(path)
    at = np.nanargmax(np.abs(np.diff(star["jump_flux"].values - table["SAP_FLUX"])))
    mask = ["--mask-epoch", table["TIME"][at], "--mask-period", 100, "--mask-duration", 0.2]
    assert call(keplerjc, path, "--savedir", tmp_path, *mask).exit_code == 0
    np.testing.assert_array_equal(fits.getdata(tmp_path / path.name)["JCR_FLUX"], table["SAP_FLUX"])
    assert call(keplerjc, path, *mask[:2]).exit_code == 2


def test_selection_bad_files_and_the_guard_on_originals(files, sky, folder, tmp_path):
    edited(files[0], folder / files[0].name, lambda units: setattr(units[1], "data", units[1].data[100:]))
    shutil.copy(files[1], folder)
    (folder / files[2].name).write_bytes(b"")
    done = call(keplerjc, folder, "--savedir", tmp_path / "out", "--modouts", "3,1;7,3")
    assert done.exit_code == 3 and "it is empty" in done.stdout and "1 not selected" in done.stdout
    assert len(fits.getdata(tmp_path / "out" / files[0].name)["JCR_FLUX"]) == 1539
    assert "--inplace" in call(keplerjc, folder, "--savedir", folder).stderr
    assert "run keplerjc first" in call(keplersc, files[0], sky, "--savedir", tmp_path, "--input_type", "JCR").stderr
    assert "has no CBVs for channel 5" in call(keplersc, files[0], folder, "--savedir", tmp_path).stderr


def test_both_commands_join_short_cadence_across_a_long_gap(folder, tmp_path):
    def with_step(units):
        flux = units[1].data["SAP_FLUX"]
        flux[20_000:21_000] = np.nan
        flux[21_000:] *= 1.05

    arc2lake.simulate(tmp_path / "sky", stars=1, quarter=1, exptime=60, rotation=0, dropouts=0)
    path = edited(next(tmp_path.glob("sky/*slc.fits")), folder / "month.fits", with_step)
    for tool, words, column in ((keplerjc, [], "JCR_FLUX"), (keplersc, [tmp_path / "sky"], "CBV_FLUX")):
        assert call(tool, path, *words, "--savedir", tmp_path / column).exit_code == 0
        flux = fits.getdata(tmp_path / column / path.name)[column]
        assert np.nanmedian(flux[21_000:21_500]) / np.nanmedian(flux[19_500:20_000]) == pytest.approx(1, abs=2e-3)
