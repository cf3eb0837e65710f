"""Principal fields: the basis of the kriged Kalman filter."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stjax.numerics.arrays import as_float, in_float64, is_traced
from stjax.numerics.constraints import Covariance
from stjax.numerics.parameters import check_parameters, constant, parameters, replace
from stjax.space.bases import Basis, Design, Polynomial, as_count, is_count
from stjax.space.correlation import Kernel, check_kernel
from stjax.space.eigenfields import leading_eigenvectors, tie_labels
from stjax.space.kernels import Exponential
from stjax.space.sites import Sites, length

_DEFAULT_SHARE = 0.8
_MOST_DEFAULT_SITES = 500


class PrincipalFields(Basis):
    """Polynomial trend fields, then the smoothest patterns that kriging with `kernel` can draw.

    With `Σ` the kernel and `F` the trend fields at the normative sites, and `Q` an orthonormal
    basis of the complement of `F`, the bending energy matrix is `B = Q (QᵀΣQ)⁻¹ Qᵀ`. So its
    smallest non-zero eigenvalues belong to the leading eigenvectors of `QᵀΣQ`, in which its zero
    eigenvalues do not appear. Each field is the universal kriging interpolant of one eigenvector,
    scaled to a mean square of 1 over the normative sites.

    Args:
        kernel: Its parameters are estimated with the rest of the model. `Exponential()` by default.
        rank: The number of principal fields, after the trend fields.
        degree: Of the polynomial trend.
        share: In place of `rank`, keep this share of the variance that the kernel leaves beyond the
            trend, at its starting values. The default is 0.8, and 1 keeps every field.
        sites: The normative sites: a count, to spread that many over the network; indices of
            stations; or `(site, axis)` planar coordinates. By default every distinct place in the
            network, or 500 well spread ones.

    Attributes:
        normative: The normative sites, once bound.
    """

    kernel: Kernel
    rank: int | None = eqx.field(static=True)
    share: float = eqx.field(static=True)
    trend: Polynomial = constant()
    sites: Any = constant()
    normative: Sites | None = constant()
    reference: Any = constant()
    covariance: Any = constant()

    def __init__(
        self,
        kernel: Kernel | None = None,
        rank: int | None = None,
        degree: int = 1,
        share: float | None = None,
        sites: Any = None,
    ) -> None:
        if rank is not None and share is not None:
            raise ValueError("give PrincipalFields a rank or a share, not both")
        if share is not None and not 0 < share <= 1:
            raise ValueError(f"share is {share}, but it must be above 0 and at most 1")
        self.kernel = Exponential() if kernel is None else kernel
        check_kernel(self.kernel, "PrincipalFields")
        self.trend = Polynomial(degree)
        self.rank = None if rank is None else as_count(rank, "rank", 1)
        self.share = _DEFAULT_SHARE if share is None else float(share)
        if is_count(sites):
            self.sites = as_count(sites, "sites", 1)
        else:
            self.sites = None if sites is None else np.array(sites)
        self.normative = self.reference = self.covariance = None

    @property
    def placed(self) -> bool:
        return self.reference is not None

    def bind(self, sites: Sites) -> Self:
        bound = self if self.normative is not None else self._choose_sites(sites)
        if bound.reference is not None:
            return bound
        rank = bound.rank or bound._rank_for_share()
        if rank is None:
            return bound
        return replace(bound, rank=rank, reference=bound._waves(rank))

    def start(self, sites: Sites, series: Any) -> Self:
        started = replace(self, kernel=self.kernel.start(sites, series)).bind(sites)
        if not started._kernel_is_known():
            return started
        values, rank = started._spectrum(), started._rank()
        if not values[rank - 1] > 1e-12 * len(values):
            raise ValueError(
                f"this kernel is so smooth over the sites that only "
                f"{np.sum(values > 1e-12 * len(values))} principal fields rise above rounding "
                f"error, but {rank} are asked for; lower the rank or the range, or add a nugget"
            )
        # A field changes sign when it turns at right angles to its reference. Its own starting
        # shape is the reference furthest from that.
        return replace(started, reference=np.asarray(_concretely(_patterns, started)))

    def with_covariance(self, cov: Any) -> Self:
        """This basis with its patterns taken from `cov`, a covariance at the `normative` sites.

        The rank stays. The kernel then serves only to krige the patterns to other places.
        """
        count, cov = len(self._bound(self.normative)), as_float(cov)
        self._rank()
        if cov.shape != (count, count):
            raise ValueError(f"cov has shape {cov.shape}, but there are {count} normative sites")
        if not is_traced(cov) and not Covariance().contains(cov):
            raise ValueError("cov must be a finite, symmetric, positive semi-definite matrix")
        return replace(self, covariance=cov)

    def matrix(self, sites: Sites) -> Design:
        self._rank()
        return _fields(self, sites)

    @property
    def size(self) -> int:
        return self.trend.size + self._rank()

    @property
    def names(self) -> tuple[str, ...]:
        return self.trend.names + tuple(f"principal{k + 1}" for k in range(self._rank()))

    def _rank(self) -> int:
        self._bound(self.normative)
        if self.rank is None:
            raise ValueError(
                "PrincipalFields can choose its rank only from a kernel whose values are known; "
                "give rank=, or give every parameter of the kernel a number"
            )
        return self.rank

    def _choose_sites(self, sites: Sites) -> Self:
        network = Sites(np.asarray(sites.position), np.asarray(sites.identity), {}, sites.lonlat)
        most = max(_MOST_DEFAULT_SITES, 2 * (self.rank or 0))
        normative = _normative_sites(network, self.sites, most)
        trend = self.trend.bind(network)
        if len(normative) <= trend.size:
            raise ValueError(
                f"{len(normative)} sites are too few for principal fields: the trend of degree "
                f"{trend.degree} alone has {trend.size} fields, and no spatial correlation can be "
                "estimated beyond it. Use more sites, or one state a station with "
                "st.LowRank(st.Identity(), ...)"
            )
        if len(normative) < trend.size + (self.rank or 0):
            raise ValueError(
                f"rank is {self.rank}, but {len(normative)} sites less {trend.size} trend fields "
                f"allow at most {len(normative) - trend.size}; lower it, or use one state a "
                "station with st.LowRank(st.Identity(), ...)"
            )
        if np.linalg.matrix_rank(trend.matrix(normative), rtol=1e-9) < trend.size:
            raise ValueError(
                f"the sites lie on a line or curve, so they do not determine a trend of degree "
                f"{trend.degree}; lower the degree"
            )
        return replace(self, trend=trend, normative=normative, sites=None)

    def _kernel_is_known(self) -> bool:
        values = [p.value for p in parameters(self.kernel)]
        return not is_traced(self) and all(value is not None for value in values)

    def _rank_for_share(self) -> int | None:
        if self.share == 1:
            return len(self._bound(self.normative)) - self.trend.size
        if not self._kernel_is_known():
            return None
        values = self._spectrum()
        last = np.argmax(np.cumsum(values) >= self.share * values.sum())
        labels = tie_labels(values)
        return int(np.sum(labels <= labels[last]))

    def _spectrum(self) -> np.ndarray:
        """The eigenvalues of `QᵀΣQ`, falling."""
        check_parameters(self.kernel, complete=True)
        normative = self._bound(self.normative)
        sigma = np.asarray(_concretely(type(self.kernel).matrix, self.kernel, normative, normative))
        q = np.linalg.qr(self.trend.matrix(normative), mode="complete")[0][:, self.trend.size :]
        return np.linalg.eigvalsh(q.T @ sigma @ q)[::-1]

    def _waves(self, rank: int) -> np.ndarray:
        """Fixed waves that share no symmetry with the network, whatever its order and units."""
        z = self.trend.standardise(self._bound(self.normative))
        draws = np.random.default_rng(0).uniform(-np.pi, np.pi, size=(rank, 3))
        return np.cos(len(z) * z @ draws[:, : z.shape[1]].T + draws[:, 2])


@in_float64
def _concretely(function: Any, *args: Any) -> Any:
    """Evaluate in one compiled call, even while an outer function is being traced."""
    with jax.ensure_compile_time_eval():
        return eqx.filter_jit(function)(*args)


def _contrasts(basis: PrincipalFields) -> tuple[Any, Any, Any, Any]:
    """`Σ`, the pseudo-inverse of `F`, `Q`, and the leading eigenvectors in the basis `Q`."""
    normative, count = basis._bound(basis.normative), basis.trend.size
    sigma = basis.kernel.matrix(normative, normative)
    orthogonal, triangular = jnp.linalg.qr(basis.trend.matrix(normative), mode="complete")
    q = orthogonal[:, count:]
    source = sigma if basis.covariance is None else basis.covariance
    vectors = leading_eigenvectors(q.T @ source @ q, q.T @ basis.reference)
    return sigma, jnp.linalg.solve(triangular[:count], orthogonal[:, :count].T), q, vectors


def _patterns(basis: PrincipalFields) -> Any:
    _, _, q, vectors = _contrasts(basis)
    return q @ vectors


@eqx.filter_jit
def _fields(basis: PrincipalFields, sites: Sites) -> Design:
    sigma, to_trend, q, vectors = _contrasts(basis)
    if basis.covariance is None:
        # On its own eigenvectors QᵀΣQ can be inverted even where it is singular as a whole.
        q = q @ vectors
        vectors = jnp.eye(q.shape[1])
    weights = q @ jnp.linalg.solve(q.T @ sigma @ q, vectors) * len(sigma) ** 0.5
    trend = basis.trend.matrix(sites)
    cross = basis.kernel.matrix(sites, basis._bound(basis.normative))
    return jnp.hstack([trend, cross @ weights - trend @ (to_trend @ sigma @ weights)])


def _normative_sites(network: Sites, chosen: Any, most: int) -> Sites:
    if chosen is None or is_count(chosen):
        index = spread_out(network.position, chosen or most)
        if len(index) < (chosen or 0):
            raise ValueError(f"sites is {chosen}, but the network has {len(index)} distinct places")
        return network.take(index)
    if chosen.ndim == 1 and chosen.dtype.kind in "iu":
        if not np.all((chosen >= 0) & (chosen < len(network))):
            raise ValueError(f"the indices in sites must lie from 0 to {len(network) - 1}")
        normative = network.take(chosen)
    else:
        normative = _at_coordinates(network, chosen)
    if len(np.unique(normative.position, axis=0)) < len(normative):
        raise ValueError("two of the normative sites are at one place; give each place once")
    return normative


def _at_coordinates(network: Sites, coords: np.ndarray) -> Sites:
    if network.lonlat:
        raise ValueError("with longitude and latitude, give sites as a count or as station indices")
    axes = network.position.shape[1]
    if (
        coords.dtype.kind not in "iuf"
        or coords.shape[1:] != (axes,)
        or not np.isfinite(coords).all()
    ):
        raise ValueError(
            f"sites must be a count, integer indices, or finite coordinates of shape (site, {axes})"
        )
    identity = -1 - np.arange(len(coords))
    for row, place in enumerate(coords):
        if len(match := np.flatnonzero((network.position == place).all(axis=1))):
            identity[row] = network.identity[match[0]]
    return Sites(coords.astype(float), identity)


def spread_out(position: np.ndarray, count: int) -> np.ndarray:
    """Sorted indices of up to `count` distinct places, each furthest from those before it."""
    from_middle = length(position - position.mean(axis=0))
    extent = from_middle.max() or 1
    # Rounding makes the choice among equally distant sites the same in any units.
    chosen = [np.argmin(np.round(from_middle / extent, 9))]
    gap = np.full(len(position), np.inf)
    while len(chosen) < count:
        gap = np.minimum(gap, np.round(length(position - position[chosen[-1]]) / extent, 9))
        if not gap.any():
            break
        chosen.append(np.argmax(gap))
    return np.sort(chosen)
