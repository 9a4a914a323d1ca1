import numpy as np
from scipy import special

from jaxepi._base.compilation import tuned_jit
from jaxepi._random.normal import normal


def test_normal_inverts_the_distribution_function_into_both_tails(x64):
    lower = np.concatenate([np.geomspace(1, 2**31, 2**16) - 1, np.arange(0, 2**31, 8191)])
    words = np.stack([lower.astype(np.uint32), ~lower.astype(np.uint32)])
    draws = np.asarray(tuned_jit(normal)(words))
    tail = (words[0] + 0.5) / 2**32
    assert draws.dtype == np.float64
    assert (draws[0] == -draws[1]).all()
    np.testing.assert_allclose(special.ndtr(draws[0]), tail, rtol=0, atol=1e-6)
    np.testing.assert_allclose(special.ndtr(draws[0]), tail, rtol=1e-3)
