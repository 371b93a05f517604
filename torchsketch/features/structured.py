"""Structured frequencies (Yu et al., Orthogonal Random Features): rounds of signs and a Hadamard transform."""

import torch
from torch import Tensor

ROUNDS = 3
_FACTOR_BITS = 5  # larger factors cost more arithmetic than they save in passes over the values
_SMALLEST = 256  # transform; a shorter one is too far from a random rotation


def padded_size(inputs: int) -> int:
    return max(1 << (inputs - 1).bit_length(), _SMALLEST)


def factor_sizes(size: int) -> list[int]:
    """Return the sides of the Hadamard matrices whose Kronecker product has this `size`, largest first."""
    bits = size.bit_length() - 1
    count = -(-bits // _FACTOR_BITS)
    return [1 << (bits + count - 1 - place) // count for place in range(count)]


def hadamard(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the Hadamard matrix, with entries ±1, of a size that is a power of two."""
    matrix = torch.ones(1, 1, dtype=dtype, device=device)
    while len(matrix) < size:
        matrix = torch.cat([torch.cat([matrix, matrix], 1), torch.cat([matrix, -matrix], 1)])
    return matrix


def walsh_hadamard(values: Tensor, size: int, inner: int, factor: Tensor) -> Tensor:
    """Return H @ values in O(size·log size) a vector, for `values` laid out as (…, size, inner). H has entries ±1.

    H is a Kronecker product of small Hadamard matrices, and each stage applies one as a matrix product. `factor` is the
    largest of those, and holds the others as its corners.
    """
    for side in factor_sizes(size):
        corner, values = factor[:side, :side].contiguous(), values.reshape(-1, side, inner)
        values = values[..., 0] @ corner if inner == 1 else torch.bmm(corner.expand(values.shape[0], -1, -1), values)
        inner *= side
    return values


def rotate(rows: Tensor, signs: Tensor, factor: Tensor) -> Tensor:
    """Return HDHDHD of each row (n, p), for each block of `signs` (rounds, blocks, size): (n, blocks·size).

    The result is size^(3/2) times a rotation.
    """
    values = torch.nn.functional.pad(rows, (0, signs.shape[2] - rows.shape[1]))[:, None] * signs[0]
    for number in range(ROUNDS):
        values = values.view(-1, *signs.shape[1:]).mul_(signs[number]) if number else values
        values = walsh_hadamard(values, int(signs.shape[2]), 1, factor)
    return values.view(-1, signs.shape[1] * signs.shape[2])
