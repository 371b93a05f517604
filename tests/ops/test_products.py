from dataclasses import replace

import pytest
import torch

from torchsketch.ops import devices, products


@pytest.mark.parametrize("count", [1, 10, 100])
@pytest.mark.parametrize(("amd", "avx512"), [(True, True), (True, False), (False, False)])
@pytest.mark.parametrize("onednn", [True, False])
def test_the_fast_products_are_products(onednn, amd, avx512, count, monkeypatch):
    monkeypatch.setitem(devices.TRAITS, "cpu", replace(devices.CPU, has_mkl_on_amd=amd, has_idle_avx512=avx512))
    if not onednn:
        monkeypatch.setattr(products, "_onednn_linear", lambda *arguments: None)
    block, vectors, factors = torch.randn(2077, 600), torch.randn(count, 600), torch.randn(count, 2077)
    for part in (block, block[:, :550], block.T.contiguous().T, torch.randn(2080, 610)[3:, 5:605]):
        mine = vectors[:, : part.shape[1]]
        torch.testing.assert_close(products.matmul(part, mine), mine @ part.T, atol=1e-3, rtol=0)
        torch.testing.assert_close(products.rmatmul(part, factors), factors @ part, atol=1e-3, rtol=0)
    wide = torch.randn(301, 4100)
    torch.testing.assert_close(products.rmatmul(wide, factors[:, :301]), factors[:, :301] @ wide, atol=1e-3, rtol=0)
    torch.testing.assert_close(products.gram(block.T), block.T @ block, atol=1e-2, rtol=0)
    total = products.add_lower_gram(torch.ones(600, 600), block.T)
    torch.testing.assert_close(total.tril(), (1 + block.T @ block).tril(), atol=1e-2, rtol=0)
