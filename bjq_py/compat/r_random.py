"""The random numbers that R 3.6 and later give after ``set.seed``."""

import numpy as np

from bjq_py.arrays import Floats, Ints

# The words of the Mersenne Twister's state.
_STATE_SIZE = 624
# R scrambles a seed 50 times, and spends one more term on the position in the state.
_SCRAMBLES = 51


class RandomStream:
    """R's default generator, which is MT19937 with a state from a congruential sequence."""

    def __init__(self, seed: int) -> None:
        # Term k of s -> 69069 s + 1, in arithmetic that wraps at 2^32.
        powers = np.cumprod(np.full(_SCRAMBLES + _STATE_SIZE, 69069, np.uint32), dtype=np.uint32)
        sequence = powers * np.uint32(seed % 2**32) + powers.cumsum(dtype=np.uint32) - powers + 1
        key = sequence[-_STATE_SIZE:]
        self._bits = np.random.MT19937(0)
        self._bits.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": _STATE_SIZE}}

    def uniforms(self, n: int) -> Floats:
        """Draw what R's ``runif(n)`` draws."""
        return self._bits.random_raw(n) * 2.0**-32

    def permutation(self, n: int) -> Ints:
        """Draw what R's ``sample(n) - 1`` draws."""
        left = list(range(n))
        drawn = []
        while left:
            position = self._below(len(left))
            drawn.append(left[position])
            left[position] = left[-1]
            left.pop()
        return np.array(drawn)

    def _below(self, limit: int) -> int:
        """Draw a whole number below the limit, by rejection. The bits come 16 to a draw."""
        n_bits = (limit - 1).bit_length()
        while True:
            value = 0
            for _ in range(n_bits // 16 + 1):
                value = value << 16 | int(self._bits.random_raw()) >> 16
            value %= 2**n_bits
            if value < limit:
                return value
