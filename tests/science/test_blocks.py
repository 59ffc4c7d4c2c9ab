"""A star's result must not depend on the block that it is in, or on the threads that BLAS has."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_equal
from threadpoolctl import threadpool_info, threadpool_limits

from arc2lake import Settings
from arc2lake.codes import Status
from arc2lake.missions.products.k2_long import K2_LONG
from arc2lake.missions.products.kepler_long import KEPLER_LONG
from arc2lake.missions.products.tess_spoc import TESS_SPOC
from arc2lake.science import block
from arc2lake.science.channel import channel_from
from arc2lake.science.correction import Method
from arc2lake.science.result import Correction, Corrections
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
    short = both[0]._replace(vectors=np.where(cadence < 200, np.nan, both[0].vectors))
    return stars, [*[both[0]] * 3, *[both[1]] * 4, both[0], None, short]


@pytest.mark.parametrize("product", SKIES, ids=lambda product: product.mission)
@pytest.mark.parametrize("size", [3, 10])
def test_a_star_gets_the_same_bits_in_any_block_as_alone(product, size, monkeypatch):
    stars, channels = mixed(product)
    settings = Settings().for_product(product)
    monkeypatch.setattr(block, "BLOCK_CADENCES", size * stars[0].flux.size)
    blocks = [results for _, results in Method(settings).correct_all(stars, channels)]
    together = [Correction(results, row) for results in blocks for row in range(results.status.size)]

    assert blocks[0].status.size == size
    assert {Status.OK, Status.ALL_NAN, Status.CONSTANT} <= {result.status for result in together}
    for star, channel, found in zip(stars, channels, together, strict=True):
        alone = Method(settings).correct(star, channel)
        for field in dataclasses.fields(Corrections):
            assert_equal(getattr(found, field.name), getattr(alone, field.name), err_msg=field.name)


@pytest.mark.parametrize("product", SKIES, ids=lambda product: product.mission)
def test_a_star_gets_the_same_bits_however_many_threads_blas_has(product):
    stars, channels = mixed(product)
    found = []
    for threads in (1, 4):
        with threadpool_limits(threads):
            found.append(method_for(product).correct_block(stars, channels))
    assert_equal(*map(vars, found))


def test_blas_has_one_thread_in_each_step_and_gets_its_own_back(monkeypatch):
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    stars, channels = mixed(KEPLER_LONG)
    method = method_for()
    method.correct(stars[0], channels[0])  # so that SciPy's BLAS is loaded
    meanwhile = []
    monkeypatch.setattr(method, "_finish", lambda _: meanwhile.append(threads()))
    with threadpool_limits(2):
        method.correct(stars[0], channels[0])
        assert (meanwhile, threads()) == ([{1}], {2})
