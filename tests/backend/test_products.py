import pytest
import torch

from torchsketch.backend import linalg, products


@pytest.mark.parametrize("onednn", [True, False])
def test_the_fast_products_are_products(onednn, monkeypatch):
    if not onednn:
        monkeypatch.setattr(products, "_onednn_linear", lambda block, vectors: None)
    block, vectors, factors = torch.randn(2077, 600), torch.randn(10, 600), torch.randn(10, 2077)
    for part in (block, block[:, :550]):
        mine = vectors[:, : part.shape[1]]
        torch.testing.assert_close(products.images(part, mine), mine @ part.T, atol=1e-3, rtol=0)
        torch.testing.assert_close(products.combinations(part, factors), factors @ part, atol=1e-3, rtol=0)
    wide = torch.randn(301, 4100)
    torch.testing.assert_close(
        products.combinations(wide, factors[:, :301]), factors[:, :301] @ wide, atol=1e-3, rtol=0
    )
    torch.testing.assert_close(linalg.gram(block.T), block.T @ block, atol=1e-2, rtol=0)
