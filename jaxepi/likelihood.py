"""Log-likelihoods of outbreak data, for `jaxepi.fit` or your own `jit`, `grad` and sampler.

`loglik(params)` is a number; only the random ones take a key, `loglik(params, key)`.
"""

from jaxepi._inference.exact import Exact
from jaxepi._inference.final_size import FinalSize
from jaxepi._inference.moments import Deterministic, LinearNoise
from jaxepi._inference.particle import Particle

__all__ = ["Deterministic", "Exact", "FinalSize", "LinearNoise", "Particle"]
