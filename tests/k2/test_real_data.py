"""Real K2 files, where they are to hand."""

import numpy as np
import pytest
from astropy.io import fits
from scipy.signal import savgol_filter

import arc2lake
from tests.helpers import group
from tests.k2.test_lake import assert_bit_for_bit

pytestmark = pytest.mark.slow


def noises(flux):
    """Over six hours, and between cadences."""
    flux = flux / np.median(flux)
    running = np.convolve(flux - savgol_filter(flux, 99, 2), np.ones(13) / 13, "valid")
    changes = np.sort(np.diff(flux, 2) ** 2)
    return np.array([np.median(np.abs(running - np.median(running))), np.sqrt(changes[: -changes.size // 100].mean())])


def noise_over_ours(lake, path, column):
    """That of one of the file's columns, on the cadences that both have."""
    table = fits.getdata(path)
    run = group(lake, "arc2", f"c{fits.getval(path, 'CAMPAIGN'):02d}")
    flux = run["flux"].sel(target=fits.getval(path, "KEPLERID")).values
    both = np.isfinite(flux + table[column]) & (table["SAP_QUALITY"] & (32768 | 524288) == 0)
    ours = noises(flux[both].astype(float)) * fits.getval(path, "CROWDSAP", 1)
    return noises(table[column][both].astype(float)) / ours


@pytest.mark.parametrize(("folder", "column", "least"), [("c13", "K2SC_FLUX", 0.94), ("mission", "PDCSAP_FLUX", 0.85)])
def test_noise_beside_other_corrections(k2, new, on, folder, column, least):
    assert arc2lake.run(k2 / folder, new, **on).ok
    paths = sorted((k2 / folder).iterdir())
    ratios = [noise_over_ours(new, path, column) for path in paths]
    assert (np.median(ratios, axis=0) > 1).all() and (np.quantile(ratios, 0.1, axis=0) > least).all()
    assert all(noise_over_ours(new, path, "SAP_FLUX")[1] > 1 / 1.03 for path in paths)
    assert_bit_for_bit(new, paths[-1])


def test_an_aperture_with_no_star(k2, new, on):
    assert "In 1 star the flux is centred on zero" in str(arc2lake.run(k2 / "odd", new, **on))
    star = arc2lake.open_campaign(new).isel(target=0)
    assert (
        star["flux"].diff("cadence").std() < 1.01 * star["jump_flux"].diff("cadence").std()
        and star["pointing_status"] == 1
    )
