import pytest
import torch
from reference import designed
from small_heads import Given

from torchsketch import diagnose


def residual_norm(x, s):
    basis = torch.linalg.qr(s).Q
    return float(torch.linalg.matrix_norm(x - x @ basis @ basis.T, 2))


def test_diagnostics_against_the_svd():
    spectrum = 10 * 0.85 ** torch.arange(100).double()
    x, sketch = designed(200, 100, spectrum), Given(200, 40)
    found = diagnose(list(x.split(32)), loss="squared", l2=1e-3, sketch=sketch, sketch_size=40, cache=False)
    torch.testing.assert_close(found.singular_values[:20], spectrum[:20], rtol=1e-3, atol=0)
    z = residual_norm(x, x.T @ sketch.matrix)
    assert found.residual_norm == pytest.approx(z, rel=1e-3)
    assert found.spectral_residual(10) == pytest.approx(
        float(spectrum[10] + (spectrum[10:].square().sum() / 10).sqrt()), rel=1e-3
    )
    terms = spectrum**2 / (spectrum**2 + 1e-3 * 200)
    assert found.effective_dimension == pytest.approx(float(terms.sum() / terms[0]), rel=1e-2)
    assert found.statistical_dimension(4.0) == next(k for k in range(1, 100) if 4 * k / 200 >= spectrum[k] ** 2)
    assert found.safe_l2 == pytest.approx(2 * z**2 / 200, rel=1e-2)
    assert found.condition_holds and "holds" in str(found)
    assert diagnose(x, loss="squared", l2=1e-3, sketch_size=4).error_bound is None
