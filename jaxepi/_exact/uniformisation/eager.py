"""Uniformisation for the eager calls, whose sets of states keep changing in size.

Each new shape would compile the kernel again, so the vectors are padded to one of a few sizes. The
work of the series grows with the fastest rate times the time. Where that is large and the states
are few, scaling and squaring a dense matrix is cheaper (Moler and Van Loan 2003), since its work
grows only with the logarithm.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi._base.compilation import backend, tuned_jit
from jaxepi._exact.states.graph import Chain
from jaxepi._exact.uniformisation.horner import Step, by_move, previous_weight, product
from jaxepi._exact.uniformisation.memory_layout import lay_out

# The entries in one pass of the CPU's inner loop, which runs only over those in use.
_CHUNK = 2048
_DENSE_STATES = 1500
# A GPU waits for the host at each test of a loop of unknown length.
GPU_GROUP = 16


def padded_size(size: int, growth: int) -> int:
    padded = 128
    while padded < size:
        padded *= growth if padded < 2**17 else 2
    return padded


def padded(array: np.ndarray, size: int, fill: int = 0) -> np.ndarray:
    result = np.full((*array.shape[:-1], size), fill, array.dtype)
    result[..., : array.shape[-1]] = array
    return result


def _gather_blocks(vector: Array, starts: Array) -> Array:
    """One block of neighbouring entries from each of the flat positions `starts`."""
    slices = lax.GatherDimensionNumbers((1,), (), (0,))
    return lax.gather(
        vector.ravel(), starts[:, None], slices, vector.shape[1:], mode="promise_in_bounds"
    )


def horner(
    step: Step, vector: Array, used: Array, mean: Array, pairs: Array, chunk: int, group: int = 1
) -> Array:
    """The Poisson mixture up to term `2 * pairs`. An infinite `mean` gives that term alone.

    Vectors are over (block, entry). Only the first `used` blocks count, `chunk` at a time. The
    pairs of terms come in loops of the known length `group`, after terms of weight 0 as padding.
    """

    def term(partial: Array, into: Array, weight: Array) -> Array:
        if chunk >= len(vector):
            return weight * vector + product(step, partial, partial, _gather_blocks)

        def blocks(index: Array, into: Array) -> Array:
            start = index * chunk

            def part(array: Array, axis: int = -2) -> Array:
                return lax.dynamic_slice_in_dim(
                    array, start, chunk, axis, allow_negative_indices=False
                )

            sources = jax.tree.map(lambda ids: part(ids, -1), step.sources)
            columns = Step(part(step.stay), jax.tree.map(part, step.arrive), sources)
            new = weight * part(vector) + product(columns, partial, part(partial), _gather_blocks)
            return lax.dynamic_update_slice_in_dim(
                into, new, start, 0, allow_negative_indices=False
            )

        return lax.fori_loop(0, -(-used // chunk), blocks, into)

    groups = -(-pairs // group)

    def weight_below(weight: Array, k: Array) -> Array:
        return jnp.where(k > 2 * pairs, k == 2 * pairs + 1, previous_weight(weight, k, mean))

    # With two terms in each iteration, the two buffers end in their own roles and XLA copies none.
    def two_terms(done: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        partial, spare, weight, total = carry
        k = 2 * (groups * group - done)
        first = weight_below(weight, k)
        second = weight_below(first, k - 1)
        spare = term(partial, spare, first)
        return term(spare, partial, second), spare, second, total + first + second

    def one_group(done: Array, carry: tuple[Array, ...]) -> Any:
        return lax.fori_loop(0, group, lambda i, each: two_terms(done * group + i, each), carry)

    top = jnp.asarray(groups * group == pairs, float)
    start = (top * vector, jnp.zeros_like(vector), top, top)
    partial, _, _, total = lax.fori_loop(0, groups, one_group if group > 1 else two_terms, start)
    return partial / total


_horner = tuned_jit(horner, static_argnames=("chunk", "group"))


def poisson_cut(mean: float, tail: float) -> tuple[int, float]:
    """The least even k with P(Poisson(mean) > k) <= tail, and that probability."""
    from scipy.special import pdtrc

    exponent = -math.log(tail)
    spread = math.sqrt(2 * exponent * mean) + exponent
    candidates = 2 * np.ceil((mean + np.linspace(0, spread, 64)) / 2)
    tails = pdtrc(candidates, mean)
    best = np.argmax(tails <= tail)
    return int(candidates[best]), float(tails[best])


class Uniformised:
    """The matrix `P = I + Q / speed` of a chain, on the device."""

    def __init__(self, chain: Chain, speed: float) -> None:
        self.size, self.speed, self.targets = len(chain.states), speed, chain.targets
        self.chances = chain.rates / speed
        self.stay = np.maximum(1 - self.chances.sum(0), 0)
        self.position, used, self.block = lay_out(chain)
        # The loop over chunks skips the padding, so on a CPU a few sizes serve for all.
        on_cpu = backend() == "cpu"
        self.group = 1 if on_cpu else GPU_GROUP
        self.capacity = padded_size(used, 32 if on_cpu else 4)
        self.used, self.chunk = (
            size // self.block for size in (used, _CHUNK if on_cpu else self.capacity)
        )
        arrive, sources = [], []
        for chances, targets in zip(self.chances, self.targets, strict=True):
            linked = np.flatnonzero(targets >= 0)
            landing = self.position.take(targets.take(linked))
            arrive.append(self._spread(chances.take(linked), landing))
            sources.append(np.zeros(self.capacity // self.block, np.uint32))
            lane = landing & (self.block - 1)
            sources[-1][landing // self.block] = self.position.take(linked) - lane
        tables = (by_move(rows, np.stack) for rows in (arrive, sources))
        self.step = jax.device_put(Step(self._spread(self.stay, self.position), *tables))

    def _spread(self, values: np.ndarray, position: np.ndarray) -> np.ndarray:
        # JAX takes over an array that starts on a cache line without copying it.
        memory = np.zeros(self.capacity + 8)
        spread = memory[-memory.ctypes.data % 64 // 8 :][: self.capacity]
        spread[position] = values
        return spread.reshape(-1, self.block)

    def affordable_terms(self) -> float:
        """How many terms take a fraction of a second. Ctrl-C is handled only between calls."""
        return max(4e8 / (len(self.targets) * max(self.size, 128) + 500), 8)

    def prefers_squaring(self, terms: float) -> bool:
        """Whether squaring a dense matrix costs less than this many sparse products."""
        dense = self.size**3 * (math.log2(terms + 2) + 20) / 20 + 2e6
        return self.size <= _DENSE_STATES and dense < terms * (len(self.targets) * self.size + 500)

    def mixture(self, vector: np.ndarray, mean: float, tail: float) -> tuple[np.ndarray, float]:
        """A lower bound on `vector exp(Q mean / speed)`, and the share of the mass left out."""
        if self.prefers_squaring(mean):
            return self._by_squaring(vector, mean, tail)
        last, left_out = poisson_cut(mean, tail)
        return self._run(vector, mean, last // 2) * (1 - left_out), left_out

    def power(self, vector: np.ndarray, steps: int) -> np.ndarray:
        if self.prefers_squaring(steps):
            matrix = self._dense()
            for bit in range(steps.bit_length()):
                vector = vector @ matrix if steps >> bit & 1 else vector
                matrix = _squared(matrix)
            return vector
        vector = self._run(vector, math.inf, steps // 2)
        return one_step(vector, self.chances, self.targets) if steps % 2 else vector

    def _run(self, vector: np.ndarray, mean: float, pairs: int) -> np.ndarray:
        vector = self._spread(vector, self.position)
        sizes = {"chunk": self.chunk, "group": self.group}
        result = _horner(self.step, vector, self.used, float(mean), pairs, **sizes)
        return np.asarray(result).take(self.position)

    def _dense(self) -> np.ndarray:
        matrix = np.diag(self.stay)
        move, source = np.nonzero(self.targets >= 0)
        np.add.at(matrix, (source, self.targets[move, source]), self.chances[move, source])
        return matrix

    def _by_squaring(
        self, vector: np.ndarray, mean: float, tail: float
    ) -> tuple[np.ndarray, float]:
        """Scaling and squaring, for stiff rates on few states with no move out of the set."""
        from scipy.sparse import csr_array

        halvings = math.ceil(math.log2(max(mean, 1)))
        last, left_out = poisson_cut(mean / 2**halvings, max(tail / 2**halvings, 1e-300))
        jump, matrix = csr_array(self._dense() * (mean / 2**halvings)), np.eye(self.size)
        for k in range(last, 0, -1):
            matrix = np.eye(self.size) + jump @ matrix / k
        matrix /= matrix.sum(1, keepdims=True)
        for _ in range(halvings):
            matrix = _squared(matrix)
        left_out *= 2**halvings
        return vector @ matrix * (1 - left_out), left_out


def _squared(matrix: np.ndarray) -> np.ndarray:
    """The square of a stochastic matrix. Rounding error in its row sums would double each time."""
    square = matrix @ matrix
    square[square < 1e-300] = 0
    return square / square.sum(1, keepdims=True)


def one_step(vector: np.ndarray, chances: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """`vector @ P` on the host, for a matrix that is used only once."""
    arriving = np.bincount(targets.ravel() + 1, (chances * vector).ravel(), len(vector) + 1)
    return vector * np.maximum(1 - chances.sum(0), 0) + arriving[1:]
