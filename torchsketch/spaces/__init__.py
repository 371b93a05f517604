"""The embeddings, and the subspace (Q, AQ) that they give."""

from torchsketch.ops.checks import one_of
from torchsketch.spaces.embeddings import SRHT, Gaussian, Nystrom, Oblivious, Sketch, SparseSign

SKETCHES: dict[str, Sketch] = {
    "gaussian": Gaussian(),
    "srht": SRHT(),
    "sparse": SparseSign(),
    "nystrom": Nystrom(),
    "oblivious_gaussian": Oblivious(Gaussian()),
    "oblivious_srht": Oblivious(SRHT()),
    "unbiased_gaussian": Oblivious(Gaussian(), whitened=False),
}


def resolve_sketch(sketch: str | Sketch, default: str) -> Sketch:
    if isinstance(sketch, Sketch):
        return sketch
    return SKETCHES[default if one_of("sketch", sketch, ("auto", *SKETCHES)) == "auto" else sketch]
