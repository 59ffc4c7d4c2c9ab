"""A star's result must not depend on the block that it is in, or on the threads that BLAS has."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_equal
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from arc2lake import Settings
from arc2lake.codes import Status
from arc2lake.missions.products.k2_long import K2_LONG
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from arc2lake.science import correction
from arc2lake.science.channel import channel_from
from arc2lake.science.correction import Method
from arc2lake.science.numerics import blas
from arc2lake.science.stages import crowding
from tests.helpers import k2_suns, method_for, suns, tess_suns

SKIES = {
    KEPLER_LONG: lambda: suns(10, 3, rotation=0.5, dropouts=1),
    TESS_SPOC: lambda: tess_suns(10, 3, exptime=600, dropouts=1, jitter=1),
    K2_LONG: lambda: k2_suns(10, 3),
}


def mixed(product):
    """Sound stars of two channels, among stars with other gaps and stars that cannot be corrected."""
    detector, pairs = SKIES[product]()
    stars = [star for _, star in pairs]
    cadence = np.arange(stars[0].flux.size)
    stars[1] = stars[1]._replace(flux=np.full(cadence.size, np.nan))
    stars[3] = stars[3]._replace(flux=np.where(cadence % 301 < 9, np.nan, stars[3].flux))
    stars[4] = stars[4]._replace(flux=stars[4].flux - np.nanmedian(stars[4].flux))
    stars[6] = stars[6]._replace(flux=np.ones(cadence.size), pdc_flux=np.full(cadence.size, np.nan))
    both = [channel_from(detector.vectors, count, stars[0].bins) for count in (4, 3)]
    short = replace(both[0], vectors=np.where(cadence < 200, np.nan, both[0].vectors))
    return stars, [*[both[0]] * 3, *[both[1]] * 4, both[0], None, short]


@pytest.mark.parametrize("product", SKIES, ids=lambda product: product.mission)
@pytest.mark.parametrize("size", [3, 10])
def test_a_star_gets_the_same_bits_in_any_block_as_alone(product, size, monkeypatch):
    stars, channels = mixed(product)
    settings = Settings().for_product(product)
    monkeypatch.setattr(correction, "BLOCK_CADENCES", size * stars[0].flux.size)
    blocks = [results for _, results in Method(settings).correct_all(stars, channels)]
    together = [{name: rows[row] for name, rows in one.items()} for one in blocks for row in range(one["status"].size)]

    assert blocks[0]["status"].size == size
    assert {Status.OK, Status.ALL_NAN, Status.CONSTANT} <= {result["status"] for result in together}
    for star, channel, found in zip(stars, channels, together, strict=True):
        assert_equal(found, vars(Method(settings).correct(star, channel)))


def test_a_star_gets_the_same_bits_however_many_threads_blas_has(monkeypatch):
    """BLAS shares out only long products, so the stars have TESS's 2-minute cadence."""
    detector, pairs = tess_suns(4, 3, jitter=1)
    stars = [star for _, star in pairs]
    channels = [channel_from(detector.vectors, 16, stars[0].bins)] * len(stars)

    def bits_with(threads):
        with threadpool_limits(threads):
            results = method_for(TESS_SPOC).correct_block(stars, channels)
        return {name: rows.tobytes() for name, rows in results.items() if name != "events"}

    assert bits_with(1) == bits_with(4)
    monkeypatch.setattr(blas, "_libraries", lambda: ThreadpoolController().select(user_api="none"))
    if bits_with(1) == bits_with(4):
        pytest.skip("this BLAS gives the same bits even without the guard, so the test shows nothing")


def test_blas_has_one_thread_in_each_stage_and_gets_its_own_back(monkeypatch):
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    stars, channels = mixed(KEPLER_LONG)
    method = method_for()
    method.correct(stars[0], channels[0])  # so that SciPy's BLAS is loaded
    meanwhile = []
    monkeypatch.setattr(crowding, "Removal", lambda *_, **__: meanwhile.append(threads()) or Status.CONSTANT)
    with threadpool_limits(2):
        method.correct(stars[0], channels[0])
        assert (meanwhile, threads()) == ([{1}], {2})
