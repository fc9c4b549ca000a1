"""The vector registers of the CPU that Numba compiles for, and the tiles that fit in them."""

from typing import NamedTuple

from numba.core.registry import cpu_target


class Registers(NamedTuple):
    """A tile has two sums a pair, and a stripe four vectors a row. Neither may spill."""

    name: str
    bits: int
    tile: tuple[int, int]  # the rows and columns of pairs that the forward pass holds
    stripe: int  # the rows that the backward pass holds


# AVX-512 and NEON have 32 registers, the others 16. Tiles are tall, because their rows stay in the
# first cache while their columns come from the second.
AVX512 = Registers("AVX-512", 512, (4, 2), 4)
AVX2 = Registers("AVX2", 256, (4, 1), 2)
NEON = Registers("NEON", 128, (4, 2), 4)
OTHER = Registers("SSE or the like", 128, (4, 1), 2)


def registers_of(triple: str, features: str) -> Registers:
    if triple.startswith(("aarch64", "arm64")):
        return NEON
    present = features.split(",")
    return AVX512 if "+avx512f" in present else AVX2 if "+avx" in present else OTHER


# Numba keys its cache by the same three, and NUMBA_CPU_FEATURES changes the last.
_triple, _, _features = cpu_target.target_context.codegen().magic_tuple()
REGISTERS = registers_of(_triple, _features)
