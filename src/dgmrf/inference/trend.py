"""The trend F β, integrated out of the prior of u = x + F β."""

import numpy as np

from dgmrf.core.prior import LinearPrior

_RANK_CUTOFF = 1e-11


def inverse_root(gram: np.ndarray) -> np.ndarray:
    """R with R Rᵀ = gram⁺. Covariates may be collinear, in any units: scale alike, drop null directions."""
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    values, vectors = np.linalg.eigh((gram + gram.T) / 2 / np.outer(norms, norms))
    kept = values > _RANK_CUTOFF
    return vectors[:, kept] / np.sqrt(values[kept]) / norms[:, None]


class Trend:
    """With β ~ N(0, 1 / v²), u has precision Q − Uᵀ U, where U = Rᵀ Fᵀ Q and R Rᵀ = (Fᵀ Q F + v²)⁺."""

    def __init__(self, prior: LinearPrior, covariates: np.ndarray, ridge: float | np.ndarray) -> None:
        count = len(covariates)
        self.ridge = np.broadcast_to(np.asarray(ridge, float), count)
        covariates = np.ascontiguousarray(covariates, float)
        images = np.empty_like(covariates)
        multiply = prior.shifted(np.zeros(prior.shape, np.float32))
        for covariate, image in zip(covariates, images, strict=True):
            multiply(covariate, image)
        self.covariates, images = (a.reshape(count, prior.diagonal.size) for a in (covariates, images))
        # `@` would hold the GIL, as its result is small.
        self.root = inverse_root(np.dot(self.covariates, images.T) + np.diag(self.ridge**2))
        self.basis = self.root.T @ images

    def project(self, force: np.ndarray, noise: np.ndarray | float = 0) -> np.ndarray:
        """Turn Gᵀz into GᵀPz. Standard normal `noise` on β makes a draw exact for any v."""
        along = self.root.T @ (self.covariates @ force.ravel() + self.ridge * noise)
        return force - (along @ self.basis).reshape(force.shape)

    def coefficients(self, u: np.ndarray, bias_force: np.ndarray) -> np.ndarray:
        """The best β for u, (FᵀQF + v²)⁺ Fᵀ (Q u + Gᵀb)."""
        return self.root @ (self.basis @ u.ravel() + self.root.T @ (self.covariates @ bias_force.ravel()))

    def detrend(self, u: np.ndarray, bias_force: np.ndarray | None = None) -> np.ndarray:
        """x = u − F β"""
        coefficients = self.coefficients(u, np.zeros_like(u) if bias_force is None else bias_force)
        return u - (coefficients @ self.covariates).reshape(u.shape)
