"""The maximum of the likelihood with a local error, by SciPy from several starts."""

from functools import lru_cache
from itertools import product
from types import SimpleNamespace

import numpy as np
from scipy import optimize, sparse

from jesf.errors.local.neighbours import earlier_neighbours
from tests import dense

# log τ, log ρ, log α and log σγ, for a map that is 10 wide.
STARTS = [(*local, alpha, 0) for local, alpha in product([(0, -1.5), (2, 1.5)], (-2, 1.5))]


def whitener(xy, neighbours, ratio, reach):
    """The sparse matrix that whitens the errors, and the log-determinant of their covariance."""
    rows = np.arange(len(xy))[:, None]
    members = np.hstack([np.where(neighbours < 0, rows, neighbours), rows])
    exists = np.hstack([neighbours, rows]) >= 0
    distances = np.linalg.norm(xy[members][:, :, None] - xy[members][:, None], axis=3)
    process = ratio * np.exp(-distances / reach) * exists[:, :, None] * exists[:, None]
    covariance = process + np.eye(members.shape[1])
    last = np.linalg.inv(np.linalg.cholesky(covariance))[:, -1]
    places = np.broadcast_to(rows, members.shape).ravel(), members.ravel()
    return sparse.csr_array((last.ravel(), places)), -2 * np.log(last[:, -1]).sum()


def optimum(y, x, xy, basis, reml=True):
    """For an intercept and x, the exponential kernel and 15 neighbours."""
    vectors = basis.vectors(xy)
    columns = np.column_stack([vectors - vectors.mean(axis=0), np.ones(len(y)), x, y])
    n_vectors = vectors.shape[1]
    n_terms = columns.shape[1] - n_vectors - 1
    dof = len(y) - reml * n_terms
    neighbours = earlier_neighbours(xy, 15)

    @lru_cache(maxsize=4)
    def moments(ratio, reach):
        operator, log_det = whitener(xy, neighbours, ratio, reach)
        white = operator @ columns
        return white.T @ white, log_det

    def at(logs):
        ratio, reach, alpha, sigma_gamma = np.exp(logs)
        gram, log_det = moments(ratio, reach)
        variances = dense.prior(basis.eigenvalues, alpha, sigma_gamma)
        scales = np.append(np.sqrt(variances), np.ones(n_terms))
        ridge = np.diag(np.arange(len(scales)) < n_vectors)
        matrix = scales[:, None] * gram[:-1, :-1] * scales + ridge
        cross = scales * gram[-1, :-1]
        effects = np.linalg.solve(matrix, cross)
        variance = (gram[-1, -1] - cross @ effects) / dof
        log_det += np.linalg.slogdet(matrix if reml else matrix[:n_vectors, :n_vectors])[1]
        return SimpleNamespace(
            loglik=-(log_det + dof * (1 + np.log(2 * np.pi * variance))) / 2,
            coef=effects[n_vectors:],
            se=np.sqrt(variance * np.diag(np.linalg.inv(matrix))[n_vectors:]),
        )

    bounds = [(-7, 9), (-7, np.log(np.ptp(xy, axis=0).max())), np.log([0.05, 10]), (-9, 6)]
    settings = {"bounds": bounds, "options": {"ftol": 1e-11, "eps": 1e-6}}
    tops = [optimize.minimize(lambda logs: -at(logs).loglik, own, **settings) for own in STARTS]
    return at(min(tops, key=lambda top: top.fun).x)
