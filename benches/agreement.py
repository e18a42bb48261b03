"""How far the variational fit is from MCMC, for each fusion strategy in both kinds of model."""

import warnings

import numpy as np
from harness import timed
from pacifici import model_2017, model_2019


def main() -> None:
    warnings.simplefilter("ignore")
    print(
        "| Model | Fusion | Coefficients | Their SEs | Field parameters | Occupancy | Least ESS | Times | Advises MCMC "
        "|"
    )
    for build, source in ((model_2019, "atlas"), (model_2017, None)):
        for fusion in ("shared", "correlation", "covariate"):
            model = build(fusion)
            (quick, fit), (slow, exact) = (
                timed(model.fit),
                timed(lambda model=model: model.fit("mcmc", chains=2, draws=2500, seed=1)),
            )
            apart = ((fit.params["estimate"] - exact.params["estimate"]) / exact.params["se"]).abs()
            is_field = apart.index.str.contains("field")
            ratio = (fit.params["se"] / exact.params["se"])[~is_field]
            error = np.sqrt(np.mean((fit.occupancy(source) - exact.occupancy(source))["given_data"] ** 2))
            print(
                f"| {type(model).__name__} | {fusion} | {apart[~is_field].max():.2f} | {ratio.min():.2f} to "
                f"{ratio.max():.2f} "
                f"| {apart[is_field].max():.2f} | {error:.3f} | {exact.params['ess'].min():.0f} | {quick:.1f} s, "
                f"{slow:.0f} s "
                f"| {'mcmc' in ' '.join(fit.check()['remedy'])} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
