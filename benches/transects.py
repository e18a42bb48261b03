"""Line transects and traps on a 2 m raster: against TMB, against NumPy, and at ten times the size."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import fresh, measure, timed, tmb, transects_model, write_case
from isdm_core import _native
from isdm_core.progress import using_threads


def kernel(nodes: int, columns: int, per_term: int = 20_000) -> float:
    """How many times faster the native pass is than NumPy at Σ w·exp(x'β) and its two derivatives, by term."""
    rng = np.random.default_rng(1)
    x, weight, beta = rng.standard_normal((columns, nodes)), rng.random(nodes), np.full(1 + columns, 0.1)
    bins, terms = np.arange(0, nodes + 1, per_term), np.arange(nodes // per_term)
    design = (list(x), np.zeros(columns), np.eye(columns).ravel(), list(range(1, columns + 1)), [0])
    native = _native.Nodes(design, np.arange(nodes, dtype=np.uint32), weight, np.empty(0, np.float32), bins)
    data = {"count": np.zeros(len(terms)), "exposure": np.ones(len(terms))}
    block = _native.Block("poisson", [], data, [_native.Input(native, terms, terms + 1, False, None, [])])
    problem, mass, product = _native.Problem([block], 1 + columns), np.empty(per_term), np.empty((columns, per_term))

    def in_numpy() -> np.ndarray:
        # A term at a time and in place, so that NumPy too stays in the cache and allocates nothing.
        second = np.zeros((1 + columns, 1 + columns))
        for start in bins[:-1]:
            part = x[:, start : start + per_term]
            np.multiply(part[0], beta[1], out=mass) if columns == 1 else np.matmul(beta[1:], part, out=mass)
            np.multiply(np.exp(mass, out=mass), weight[start : start + per_term], out=mass)
            second[0, 0] += mass.sum()
            second[0, 1:] += part @ mass
            second[1:, 1:] += np.multiply(part, mass, out=product) @ part.T
        return second * np.exp(beta[0])

    with using_threads(1):
        np.testing.assert_allclose(-problem.evaluate(beta)[2].reshape(1 + columns, -1)[:, 1:], in_numpy()[:, 1:])
        ours, theirs = (min(timed(work)[0] for _ in range(20)) for work in (lambda: problem.evaluate(beta), in_numpy))
    print(
        f"Kernel, {columns} covariate(s): {1e9 * ours / nodes:.2f} ns a node, {theirs / ours:.1f} times NumPy's speed"
    )
    return theirs / ours


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        small = write_case(Path(scratch, "small"), "transects")
        large = write_case(Path(scratch, "large"), "transects", "--transects", 530)
        peer, ours, tenfold = tmb("transects", small), fresh(__file__, small), fresh(__file__, large)
    print(f"TMB's fit: {peer['seconds']:.2f} s")
    print(f"Reading, quadrature and fit: {ours['seconds']:.3f} s, {peer['seconds'] / ours['seconds']:.1f} times faster")
    print(f"Peak memory: {ours['megabytes']:.0f} MB. Log-likelihood less TMB's: {ours['loglik'] - peer['loglik']:.1e}")
    print(
        f"Ten times the transects: {tenfold['seconds'] / ours['seconds']:.1f} times the time, "
        f"{tenfold['megabytes']:.0f} MB"
    )
    for columns in (1, 4):
        kernel(1_900_000, columns)


if __name__ == "__main__":
    measure(lambda: transects_model(Path(sys.argv[2])).fit()) if sys.argv[1:2] == ["child"] else main()
