import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsketch.ops.memory import GrowingBuffer


@given(st.lists(st.integers(0, 40), max_size=12), st.sampled_from([(), (2,)]))
def test_a_buffer_is_a_concatenation(lengths, leading):
    parts = [torch.randn(*leading, length) for length in [0, *lengths]]
    buffer = GrowingBuffer(parts[0])
    for part in parts[1:]:
        buffer.append(part)
    assert torch.equal(buffer.values, torch.cat(parts, -1))
