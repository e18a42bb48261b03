"""Fields and the two approximations in dense NumPy, sharing no code with the library."""

import numpy as np
from scipy import optimize


def rook(rows, columns):
    def path(n):
        return np.eye(n, k=1) + np.eye(n, k=-1)

    return np.kron(np.eye(rows), path(columns)) + np.kron(path(rows), np.eye(columns))


def car(adjacency, sigma, rho):
    return (np.diag(np.maximum(1, adjacency.sum(axis=1))) - rho * adjacency) / sigma**2


def matern(vertices, triangles, sigma, reach):
    mass, stiffness = np.zeros(len(vertices)), np.zeros((len(vertices),) * 2)
    for corners in triangles:
        design = np.column_stack([np.ones(3), vertices[corners] - vertices[corners[0]]])
        area, slopes = abs(np.linalg.det(design)) / 2, np.linalg.inv(design)[1:]
        mass[corners] += area / 3
        stiffness[np.ix_(corners, corners)] += area * slopes.T @ slopes
    kappa = 8 / reach**2
    root = kappa * np.diag(mass) + stiffness
    return root / mass @ root / (4 * np.pi * kappa * sigma**2)


def laplace(loglik, precision):
    """From a function that gives the log-likelihood with its gradient and Hessian in the field."""

    def loss(u):
        value, gradient, hessian = loglik(u)
        return u @ precision @ u / 2 - value, precision @ u - gradient, precision - hessian

    mode = optimize.minimize(
        lambda u: loss(u)[:2],
        np.zeros(len(precision)),
        jac=True,
        hess=lambda u: loss(u)[2],
        method="trust-exact",
        tol=1e-10,
    ).x
    return (np.linalg.slogdet(precision)[1] - np.linalg.slogdet(loss(mode)[2])[1]) / 2 - loss(mode)[0]


def summed_poisson(count, weights):
    """For counts of mean `weights @ exp(u)`, without their factorials."""

    def loglik(u):
        mass = weights * np.exp(u)
        mean = mass.sum(axis=1)
        shares = mass / mean[:, None]
        gradient = (count - mean) @ shares
        return count @ np.log(mean) - mean.sum(), gradient, np.diag(gradient) - shares.T * count @ shares

    return loglik


def bound(count, weights, precision):
    """The variational bound for those counts, with its m and S, by damped natural gradients."""
    n = len(precision)
    m, inverse = np.zeros(n), precision + np.eye(n)
    for _ in range(1500):
        s = np.linalg.inv(inverse)
        mass = weights * np.exp(m + s.diagonal() / 2)
        mean = mass.sum(axis=1)
        shares = mass / mean[:, None]
        spread = np.sum(shares @ s * shares, axis=1)
        slope = np.sum(shares * ((count - mean + count * spread)[:, None] - count[:, None] * (shares @ s)), axis=0)
        change = precision - np.diag(slope) + shares.T * count @ shares - inverse
        step = s @ (slope - precision @ m)
        inverse, m = inverse + 0.1 * change, m + 0.1 * step
        if max(np.abs(change).max(), np.abs(step).max()) < 1e-11:
            break
    expected = count @ (np.log(mean) - spread / 2) - mean.sum()
    return expected + (np.linalg.slogdet(precision @ s)[1] + n - m @ precision @ m - np.sum(precision * s)) / 2, m, s


def posterior_draws(loglik, m, s, precision, count=400_000):
    """Draws and importance weights, from a widened N(m, S)."""
    z = np.random.default_rng(0).standard_normal((count, len(m)))
    u = m + z @ np.linalg.cholesky(1.3 * s).T
    log_weight = loglik(u) - np.sum(u @ precision * u, axis=1) / 2 + np.sum(z**2, axis=1) / 2
    weight = np.exp(log_weight - log_weight.max())
    return u, weight / weight.sum()


def elbo_correction(count, weights, m, s):
    """For the variance of each log sum beyond its linear part, which the bound leaves out."""
    total = 0.0
    for own, mass in zip(count, weights * np.exp(m + s.diagonal() / 2), strict=True):
        shares = mass / mass.sum()
        centred = s - s @ shares - (s @ shares)[:, None] + shares @ s @ shares
        if (within := shares @ centred.diagonal()) > 1e-12:
            rest = (np.expm1(within) - within) * (shares @ centred**2 @ shares) / within**2
            total += np.log1p(rest * own * (1 - mass.sum() * shares @ s @ shares)) / 2
    return total
