"""Curves of rates, which are linear between their nodes and flat beyond them."""

from itertools import pairwise

from streamrisk.model.arrays import FloatArray
from streamrisk.model.errors import require
from streamrisk.risk.jit import llvm_inline

Curve = tuple[tuple[float, str], ...]

# Keeps an absurd rate's price finite, so that it cannot turn other books' figures into NaN.
MAX_DISCOUNT = 1e30


def check_curve(curve: Curve, key: str) -> None:
    tenors = [0.0, *(tenor for tenor, _ in curve)]
    require(all(shorter < longer for shorter, longer in pairwise(tenors)), key, "needs rising, positive tenors.")


@llvm_inline
def bracket(tenors: FloatArray, years: float, node: int) -> tuple[int, int, float]:
    """The nodes on either side of `years`, and the weight of the second. The search starts at `node`."""
    while node + 1 < len(tenors) and tenors[node + 1] <= years:
        node += 1
    if node + 1 == len(tenors) or years <= tenors[0]:
        return node, node, 0.0
    return node, node + 1, (years - tenors[node]) / (tenors[node + 1] - tenors[node])
