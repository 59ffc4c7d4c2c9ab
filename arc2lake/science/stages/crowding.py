"""Put the flux on PDCSAP's scale: without the light of neighbours, and with what the aperture missed."""

from arc2lake.science.stage import Curve, Removal, Stage, for_each


def remove(curve: Curve, _: object) -> Removal:
    return Removal((1 - curve.star.crowdsap) * curve.level, throughput=curve.star.flfrcsap)


STAGE = Stage(for_each(remove), {})
