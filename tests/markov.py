"""Dense covariances of meshes, graphs and smooths, by plain loops, and nothing from stjax."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import Delaunay


def square_mesh(side, low=-1.0, high=3.0):
    """A jittered lattice: its nodes and triangles."""
    axis = np.linspace(low, high, side)
    nodes = np.stack(np.meshgrid(axis, axis), axis=2)
    jitter = np.random.default_rng(1).uniform(-0.2, 0.2, (side - 2, side - 2, 2))
    nodes[1:-1, 1:-1] += jitter * (high - low) / side
    return nodes.reshape(-1, 2), Delaunay(nodes.reshape(-1, 2)).simplices


def spde(nodes, triangles, length, diffusion=None, shares=None):
    """Of `u − ∇·(r² diffusion ∇u) = r √(4π) W`, where each triangle has `r = share × length`."""
    size, diffusion = len(nodes), np.eye(2) if diffusion is None else diffusion
    operator, forcing = np.zeros((size, size)), np.zeros(size)
    for k, corners in enumerate(triangles):
        affine = np.column_stack([np.ones(3), nodes[corners]])
        area, gradients = abs(np.linalg.det(affine)) / 2, np.linalg.inv(affine)[1:]
        local = length * (1 if shares is None else shares[k])
        stiffness = local**2 * gradients.T @ diffusion @ gradients
        operator[np.ix_(corners, corners)] += area * (np.eye(3) / 3 + stiffness)
        forcing[corners] += 4 * np.pi * local**2 * area / 3
    return np.linalg.inv(operator) * forcing @ np.linalg.inv(operator)


def hats(nodes, triangles, places):
    """`(place, node)`: the functions that are 1 at one node, and linear in each triangle."""
    found = np.zeros((len(places), len(nodes)))
    for row, place in enumerate(places):
        for corners in triangles:
            shares = np.linalg.solve(np.vstack([np.ones(3), nodes[corners].T]), [1, *place])
            if shares.min() > -1e-12:
                found[row, corners] = shares
                break
    return found


def adjacency(pairs, size):
    matrix = np.zeros((size, size))
    for a, b in pairs:
        matrix[a, b] = matrix[b, a] = 1
    return matrix


def car(weights, alpha):
    sums = weights.sum(axis=1)
    return np.linalg.inv(np.diag(np.where(sums > 0, sums, 1)) - alpha * weights)


def leroux(weights, rho):
    laplacian = np.diag(weights.sum(axis=1)) - weights
    return np.linalg.inv(rho * laplacian + (1 - rho) * np.eye(len(weights)))


def bym2(weights, rho):
    size = len(weights)
    linked = np.linalg.matrix_power(np.eye(size) + weights / size, size) > 0
    intrinsic = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True, rtol=1e-10)
    intrinsic[linked.sum(axis=1) == 1] = np.eye(size)[linked.sum(axis=1) == 1]
    scales = np.exp(linked @ np.log(np.diag(intrinsic)) / linked.sum(axis=1))
    return (1 - rho) * np.eye(size) + rho * intrinsic * linked / scales[:, None]


def smooth(values, k=10, period=None):
    """A function from two sets of values to the covariance of a unit penalised spline."""
    values = np.unique(values)
    count = min(k, len(values))
    if period is None:
        knots = np.quantile(values, np.linspace(0, 1, count))
        spline = CubicSpline(knots, np.eye(count), bc_type="natural")
    else:
        knots = values[0] + np.linspace(0, period, count + 1)
        spline = CubicSpline(knots, np.eye(count)[[*range(count), 0]], bc_type="periodic")
    # Two Gauss points in each interval integrate the square of a line exactly.
    middles, halves = (knots[1:] + knots[:-1]) / 2, np.diff(knots) / 2
    bends = [spline(middles + sign * halves / 3**0.5, 2) for sign in (-1, 1)]
    cov = np.linalg.pinv(sum(b.T * halves @ b for b in bends), hermitian=True, rtol=1e-12)

    def basis(x):
        inner = x if period else np.clip(x, knots[0], knots[-1])
        return spline(inner) + (x - inner)[:, None] * spline(inner, 1)

    def free(x):
        return np.vander(x, 1 if period else 2)

    def wiggle(x):
        return basis(x) - free(x) @ np.linalg.lstsq(free(values), basis(values))[0]

    scale = np.diag(wiggle(values) @ cov @ wiggle(values).T).mean()
    return lambda a, b: wiggle(np.asarray(a)) @ cov @ wiggle(np.asarray(b)).T / scale
