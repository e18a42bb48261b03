"""Prints a small fit with a field, or checks it against what was printed on another CPU, given that file."""

import sys
import warnings

import isdm_core as isdm
import numpy as np
from scenes import blocks, region


def numbers():
    counts = isdm.Counts(blocks(10, count=np.arange(100) // 10 * (np.arange(100) % 7)), bias="~ 0")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", isdm.FitWarning)
        fits = [
            isdm.IntensityModel({"s": counts}, "~ elevation", region=region(), field=field).fit()
            for field in (None, isdm.CAR(200))
        ]
    return np.concatenate([[fit.loglik, *fit.params.to_numpy().ravel(), *fit.abundance().iloc[0]] for fit in fits])


if __name__ == "__main__":
    if sys.argv[1:]:
        np.testing.assert_allclose(numbers(), np.loadtxt(sys.argv[1]), rtol=1e-5)
        print("The other CPU gave the same fit.")
    else:
        np.savetxt(sys.stdout, numbers())
