import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gammapy_spiseg.instrument import mask
from gammapy_spiseg.instrument.detectors import POSITIONS

I, J = np.mgrid[-9:10, -9:10].reshape(2, -1)  # noqa: E741
CENTRES = 6 * I + 3 * J + 3j * np.sqrt(3) * J


def test_the_mask_is_a_uniformly_redundant_array_with_threefold_symmetry():
    opaque = mask.is_tungsten(I, J)
    assert opaque.sum() == 63
    assert np.array_equal(mask.is_tungsten(-I - J, I), opaque)
    codes = (I + 108 * J)[opaque] % 127
    differences = np.bincount(((codes[:, None] - codes) % 127).ravel())
    assert set(differences[1:]) == {31}


@given(st.floats(-30, 30), st.floats(-30, 30))
def test_a_point_lies_in_the_nearest_cell(y, z):
    i, j = mask.cell_at(np.array(y), np.array(z))
    distance = abs(CENTRES - complex(y, z))
    assert distance[(i == I) & (j == J)][0] < distance.min() + 1e-9


def test_maps_match_rays_traced_one_by_one():
    rng = np.random.default_rng(0)
    face = rng.uniform(-3.5, 3.5, (12000, 2)) @ [1, 1j]
    face = face[abs(face[:, None] - CENTRES[abs(CENTRES) < 7]).argmin(axis=1) == 3]
    slopes = np.tan(np.radians(rng.uniform(-13, 13, (40, 2))))
    traced, shaded = np.empty((40, 19, 3)), np.empty((40, 19), dtype=bool)
    for n, slope in enumerate(slopes @ [1, 1j]):
        start = (POSITIONS @ [1, 1j])[:, None] + face
        top, point = start + mask.COLLIMATOR_HEIGHT * slope, start + 173 * slope
        walls = [(top * np.exp(1j * np.pi * k / 3)).imag for k in range(6)]
        free = np.max(walls, axis=0) < mask.COLLIMATOR_WIDTH / 2
        free &= (start + mask.IBIS_HEIGHT * slope).imag < mask.IBIS_EDGE
        shaded[n] = free.any(axis=1) & ~free.all(axis=1)
        free &= abs(point) < 36
        boss = abs(point) < mask.BOSS_RADIUS
        tungsten = mask.is_tungsten(*mask.cell_at(point.real, point.imag))
        traced[n] = np.transpose([(free & k).mean(1) for k in (~boss & ~tungsten, boss, tungsten)])
    error = abs(mask.lit_shares(slopes, POSITIONS, 173, 36.0, 6.0) - traced)
    assert error[~shaded].max() < 0.03
    # Where two edges cross one face, the product of their averages is only roughly right.
    assert np.sqrt(np.mean(error[shaded] ** 2)) < 0.06
