"""What one more event would do to the evidence, at every entry of a window at once.

A Kalman filter runs over the window, and the disturbance smoother (de Jong 1989; Koopman 1993) back
again. It gives each term's score r and information N. More variance d for that term changes the log
evidence by ``(d r**2 / (1 + d N) - ln(1 + d N)) / 2``.

The three numbers and their tuples are those of `sweep`. A *belief* is a covariance and a mean.
"""

from __future__ import annotations

import numpy as np

from .._jit.kernels import compiled_inline, compiled_inner
from .prior import LEVEL, RED, WHITE
from .state import NOISE_B, PHI, PHI_B, new_variance
from .sweep import PRODUCT_LENGTH, Nine, without_white

#: The width of the table in which the filter leaves its gains for the smoother.
N_GAINS = 11


@compiled_inline
def log_gain(score: float, information: float, variance: float) -> float:
    """The change of the log evidence for more ``variance``."""
    growth = 1 + variance * information
    return 0.5 * (variance * score * score / growth - np.log(growth))


@compiled_inner
def run_filter(
    view: np.ndarray, lo: int, hi: int, belief: Nine, gains: np.ndarray
) -> tuple[Nine, float]:
    """Take in entries ``lo:hi``; return the belief after them, and their log evidence."""
    bb, br, bl, rr, rl, ll, b, r, level = belief
    evidence, product = 0.0, 1.0
    view = view[lo:hi]
    for t in range(len(view)):
        f, phi = view[t, PHI_B], view[t, PHI]
        bb, br, bl, b = f * f * bb + view[t, NOISE_B], f * phi * br, f * bl, f * b
        rr, rl, r = phi * phi * rr + new_variance(view, t, RED), phi * rl, phi * r
        ll += new_variance(view, t, LEVEL)
        (xx, xb, own, sx, sb), square, growth = without_white(view, t, new_variance(view, t, WHITE))

        # The data measure x = r + l, and b. With their covariance C: M = (1 + G C)**-1 G.
        bx, rx, lx, x = br + bl, rr + rl, rl + ll, r + level
        cx, det_g = rx + lx, xx * own - xb * xb
        det = 1 + xx * cx + 2 * xb * bx + own * bb + det_g * (cx * bb - bx * bx)
        scale = 1 / det
        m_xx, m_bb = scale * (xx + det_g * bb), scale * (own + det_g * cx)
        m_xb = scale * (xb - det_g * bx)
        ex, eb = sx - xx * x - xb * b, sb - xb * x - own * b
        vx = scale * ((1 + xb * bx + own * bb) * ex - (xx * bx + xb * bb) * eb)
        vb = scale * ((1 + xx * cx + xb * bx) * eb - (xb * cx + own * bx) * ex)
        db, dr, dl = bx * vx + bb * vb, rx * vx + br * vb, lx * vx + bl * vb
        evidence += square + (sx + ex) * x + (sb + eb) * b + ex * (dr + dl) + eb * db
        product *= growth * det
        if t % PRODUCT_LENGTH == 0 and product > 1e30:
            evidence, product = evidence - np.log(product), 1.0

        k_bx, k_bb = bx * m_xx + bb * m_xb, bx * m_xb + bb * m_bb
        k_rx, k_rb = rx * m_xx + br * m_xb, rx * m_xb + br * m_bb
        k_lx, k_lb = lx * m_xx + bl * m_xb, lx * m_xb + bl * m_bb
        gains[t, 0], gains[t, 1], gains[t, 2], gains[t, 3] = k_bx, k_bb, k_rx, k_rb
        gains[t, 4], gains[t, 5], gains[t, 6], gains[t, 7] = k_lx, k_lb, m_xx, m_xb
        gains[t, 8], gains[t, 9], gains[t, 10] = m_bb, vx, vb
        b, r, level = b + db, r + dr, level + dl
        bb, br, bl, rr, rl, ll = (
            *(bb - k_bx * bx - k_bb * bb, br - k_bx * rx - k_bb * br, bl - k_bx * lx - k_bb * bl),
            *(rr - k_rx * rx - k_rb * br, rl - k_rx * lx - k_rb * bl, ll - k_lx * lx - k_lb * bl),
        )
    return (bb, br, bl, rr, rl, ll, b, r, level), 0.5 * (evidence - np.log(product))


@compiled_inline
def _times(matrix: Nine, a: float, b: float, c: float) -> tuple[float, float, float]:
    """The symmetric matrix of a tuple times a vector."""
    aa, ab, ac, bb, bc, cc = matrix[:6]
    return aa * a + ab * b + ac * c, ab * a + bb * b + bc * c, ac * a + bc * b + cc * c


@compiled_inline
def _dot(u: tuple[float, float, float], v: tuple[float, float, float]) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@compiled_inner
def join(belief: Nine, later: Nine) -> tuple[Nine, float]:
    """Meet the later data: their (N, r) about the three numbers, and their log evidence."""
    aa, ab, ac, bb, bc, cc = later[:6]
    columns = (aa, ab, ac), (ab, bb, bc), (ac, bc, cc)
    # The rows of 1 + W P, which is inverted by its cofactors.
    u0, u1, u2 = _times(belief, aa, ab, ac)
    v0, v1, v2 = _times(belief, ab, bb, bc)
    w0, w1, w2 = _times(belief, ac, bc, cc)
    u0, v1, w2 = u0 + 1, v1 + 1, w2 + 1
    first = v1 * w2 - v2 * w1, u2 * w1 - u1 * w2, u1 * v2 - u2 * v1
    second = v2 * w0 - v0 * w2, u0 * w2 - u2 * w0, u2 * v0 - u0 * v2
    third = v0 * w1 - v1 * w0, u1 * w0 - u0 * w1, u0 * v1 - u1 * v0
    det = _dot(first, (u0, v0, w0))
    scale = 1 / det
    mean, expected = belief[6:], _times(later, belief[6], belief[7], belief[8])
    left = later[6] - expected[0], later[7] - expected[1], later[8] - expected[2]
    score = scale * _dot(first, left), scale * _dot(second, left), scale * _dot(third, left)
    evidence = _dot(later[6:], mean) + _dot(left, mean) + _dot(left, _times(belief, *score))
    smoothed = (
        *(scale * _dot(first, columns[0]), scale * _dot(first, columns[1])),
        *(scale * _dot(first, columns[2]), scale * _dot(second, columns[1])),
        *(scale * _dot(second, columns[2]), scale * _dot(third, columns[2]), *score),
    )
    return smoothed, 0.5 * (evidence - np.log(det))


@compiled_inner
def run_smoother(
    view: np.ndarray, lo: int, hi: int, smoothed: Nine, gains: np.ndarray, prices: np.ndarray
) -> None:
    """Fill ``prices``, shape (entry of the window, term, 2), with r and N, from `join`'s result."""
    for row in range(hi - 1, lo - 1, -1):
        t, u = np.uint64(row), np.uint64(row - lo)
        of_x = gains[u, 0], gains[u, 2], gains[u, 4]
        of_b = gains[u, 1], gains[u, 3], gains[u, 5]
        nx, nb = _times(smoothed, *of_x), _times(smoothed, *of_b)
        ex, eb = gains[u, 9] - _dot(of_x, smoothed[6:]), gains[u, 10] - _dot(of_b, smoothed[6:])
        xx, xb = gains[u, 6] + _dot(of_x, nx), gains[u, 7] + _dot(of_x, nb)
        bb, br, bl, rr, rl, ll, b, r, level = smoothed
        bb += gains[u, 8] + _dot(of_b, nb) - 2 * nb[0]
        br, bl = br + xb - nb[1] - nx[0], bl + xb - nb[2] - nx[0]
        rr, rl, ll = rr + xx - 2 * nx[1], rl + xx - nx[1] - nx[2], ll + xx - 2 * nx[2]
        b, r, level = b + eb, r + ex, level + ex
        prices[u, LEVEL, 0], prices[u, LEVEL, 1] = level, max(ll, 0.0)
        prices[u, RED, 0], prices[u, RED, 1] = r, max(rr, 0.0)
        prices[u, WHITE, 0], prices[u, WHITE, 1] = ex, max(xx, 0.0)
        f, phi = view[t, PHI_B], view[t, PHI]
        smoothed = (
            f * f * bb,
            f * phi * br,
            f * bl,
            phi * phi * rr,
            phi * rl,
            ll,
            f * b,
            phi * r,
            level,
        )
