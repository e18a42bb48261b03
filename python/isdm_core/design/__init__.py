"""What a model is made of: formulas, parameters, priors, latent effects and linear predictors."""
