"""Counter-based random numbers: a draw is a hash of the seed, a name, the replication and an index.

The hash is Threefry-2x32 with 20 rounds (Salmon et al., 2011), the one behind JAX's own keys. It is
written out here as plain integer operations, which a compiler turns into one vector loop.
"""

import hashlib
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np

Word = Annotated[Any, "..."]  # 32 unsigned bits, in whichever arithmetic a kernel has
Key = tuple[Word, Word]

NEXT_PASS = 2**20  # added to the replication, for each further pass of work that is repeated
WEAR_ROUNDING = 1e-9  # an uptime that falls short of the work by only this share of it still covers the work

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def threefry(key: Key, first: Word, second: Word, word: Callable[[Word], Word] = lambda value: value) -> Key:
    """The hash of two words, for NumPy's and JAX's uint32 alike. Where integers widen, `word` cuts them to 32 bits."""
    words = (key[0], key[1], word(key[0] ^ key[1] ^ _PARITY))
    x, y = word(first + words[0]), word(second + words[1])
    for group in range(5):
        for turn in range(4):
            bits = _ROTATIONS[group % 2][turn]
            x = word(x + y)
            y = word(((y << bits) | (y >> (32 - bits))) ^ x)
        x, y = word(x + words[(group + 1) % 3]), word(y + (words[(group + 2) % 3] + group + 1))
    return x, y


def seed_key(seed: int, substream: int = 0) -> Key:
    """The words of `jax.random.key(seed)`. Each `substream` above zero gives an independent key instead."""
    key = np.uint32(seed >> 32), np.uint32(seed & 0xFFFFFFFF)
    return named_key(key, f"\0fresh {substream}") if substream else key


def named_key(key: Key, name: str) -> Key:
    first, second = np.frombuffer(hashlib.blake2b(name.encode(), digest_size=8).digest(), "<u4")
    if not isinstance(key[0], np.uint32):  # traced by JAX
        return threefry(key, first, second)
    high, low = threefry((int(key[0]), int(key[1])), int(first), int(second), lambda value: value & 0xFFFFFFFF)
    return np.uint32(high), np.uint32(low)


def ticket_key(key: Key, name: str, is_hold: bool = False) -> Key:
    """The key of the tickets that a transition, or the holding of a place's tokens, draws in random choices."""
    return named_key(key, f"{name}\0tickets" if is_hold else f"{name}\0ticket")
