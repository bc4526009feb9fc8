"""The trend F β, integrated out of the prior of u = x + F β.

x has the prior G x + b ~ N(0, I), with precision Q = GᵀG, and β ~ N(0, 1 / v²). Then u has the precision

    Q − Uᵀ U,    where U = Rᵀ Fᵀ Q and R Rᵀ = (Fᵀ Q F + v²)⁺.

That is also GᵀPG, where P = I − G F R Rᵀ Fᵀ Gᵀ takes out of the innovations what a trend could explain.
"""

import numpy as np

from dgmrf.core.prior import LinearPrior

# An eigenvalue of a matrix with a unit diagonal counts as zero below this. It was set by judgement, well
# above the rounding of float64.
_RANK_CUTOFF = 1e-11


def inverse_root(gram: np.ndarray) -> np.ndarray:
    """Return R such that R Rᵀ is a generalised inverse of `gram`, with a column for each direction it keeps.

    Covariates may be collinear and in any units, so the matrix is scaled to a unit diagonal, and its null
    directions are dropped.
    """
    diagonal = gram.diagonal()
    norms = np.sqrt(np.where(diagonal > 0, diagonal, np.inf))  # dividing by infinity clears an empty row
    symmetric = (gram + gram.T) / 2
    eigenvalues, eigenvectors = np.linalg.eigh(symmetric / np.outer(norms, norms))
    kept = eigenvalues > _RANK_CUTOFF
    return eigenvectors[:, kept] / np.sqrt(eigenvalues[kept]) / norms[:, None]


class Trend:
    """The low-rank part of the precision. `covariates` are the columns of F, as fields, and `ridge` is v."""

    ridge: np.ndarray  # v, (covariates,)
    covariates: np.ndarray  # Fᵀ, (covariates, cells)
    root: np.ndarray  # R, (covariates, rank)
    basis: np.ndarray  # U, (rank, cells)

    def __init__(self, prior: LinearPrior, covariates: np.ndarray, ridge: float | np.ndarray) -> None:
        count = len(covariates)
        fields = np.ascontiguousarray(covariates, float)
        self.ridge = np.broadcast_to(np.asarray(ridge, float), count)
        self.covariates = fields.reshape(count, prior.diagonal.size)

        images = _times_precision(prior, fields).reshape(self.covariates.shape)  # Fᵀ Q
        gram = np.dot(self.covariates, images.T)  # `@` would hold the GIL, as its result is small
        self.root = inverse_root(gram + np.diag(self.ridge**2))
        self.basis = self.root.T @ images

    def project(self, force: np.ndarray, noise: np.ndarray | float = 0) -> np.ndarray:
        """Turn the field `force`, Gᵀz, into GᵀPz.

        For a draw, `noise` is standard normal and perturbs the prior of β, which makes the draw exact for any
        v.
        """
        along_basis = self.root.T @ (self.covariates @ force.ravel() + self.ridge * noise)
        return force - (along_basis @ self.basis).reshape(force.shape)

    def coefficients(self, u: np.ndarray, bias_force: np.ndarray) -> np.ndarray:
        """Return the most likely β given u, (FᵀQF + v²)⁺ Fᵀ (Q u + Gᵀb), where `bias_force` is Gᵀb."""
        from_field = self.basis @ u.ravel()
        from_bias = self.root.T @ (self.covariates @ bias_force.ravel())
        return self.root @ (from_field + from_bias)

    def detrend(self, u: np.ndarray, bias_force: np.ndarray | None = None) -> np.ndarray:
        """Return x = u − F β, for the most likely β. Without `bias_force`, the bias b counts as zero."""
        if bias_force is None:
            bias_force = np.zeros_like(u)
        trend = self.coefficients(u, bias_force) @ self.covariates
        return u - trend.reshape(u.shape)


def _times_precision(prior: LinearPrior, fields: np.ndarray) -> np.ndarray:
    """Return Q times each of the fields."""
    multiply = prior.shifted(np.zeros(prior.shape, np.float32))
    images = np.empty_like(fields)
    for field, image in zip(fields, images, strict=True):
        multiply(field, image)
    return images
