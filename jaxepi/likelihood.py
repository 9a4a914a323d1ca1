"""Log-likelihoods of outbreak data, for `jaxepi.fit` or your own `jit`, `grad` and sampler.

`loglik(params)` is a number; only the random ones take a key, `loglik(params, key)`.
"""

from jaxepi._inference.moments import Deterministic, LinearNoise

__all__ = ["Deterministic", "LinearNoise"]
