"""Dense definitions, written without the packages, against which the packages are tested."""

import numpy as np
from hypothesis import strategies as st
from scipy import signal


def dense(cores):
    result = np.ones(1)
    for core in cores:
        result = np.tensordot(result, core, 1)
    return result[..., 0]


def random_cores(rng, shape, ranks):
    return [rng.standard_normal((ranks[j], n, ranks[j + 1])) for j, n in enumerate(shape)]


def truncate(array, ranks):
    """TT-SVD as successive best approximations of the unfoldings."""
    result = array
    for j in range(1, array.ndim):
        u, s, vt = np.linalg.svd(result.reshape(np.prod(array.shape[:j]), -1), full_matrices=False)
        result = (u[:, : ranks[j]] * s[: ranks[j]]) @ vt[: ranks[j]]
    return result.reshape(array.shape)


def tangent_basis(cores):
    """An orthonormal basis of the range of the Jacobian of cores -> tensor."""
    columns = []
    for j, core in enumerate(cores):
        for unit in np.eye(core.size):
            columns.append(dense([*cores[:j], unit.reshape(core.shape), *cores[j + 1 :]]).ravel())
    u, s, _ = np.linalg.svd(np.array(columns).T, full_matrices=False)
    return u[:, s > 1e-10 * s[0]]


def project(cores, array):
    basis = tangent_basis(cores)
    return (basis @ (basis.conj().T @ array.ravel())).reshape(array.shape)


@st.composite
def shapes_and_ranks(draw):
    """Orders 2 to 6, with modes of size 1, and ranks from 1 to full."""
    order = draw(st.integers(2, 6))
    shape = draw(st.tuples(*[st.integers(1, 5 if order < 4 else 3)] * order))
    ranks = [1, *draw(st.tuples(*[st.sampled_from([1, 2, 3, 99])] * (order - 1))), 1]
    for _ in shape:
        for j in range(1, order):
            ranks[j] = min(ranks[j], ranks[j - 1] * shape[j - 1], ranks[j + 1] * shape[j])
    return shape, tuple(ranks)


def taylor_slopes(problem, point, vector):
    """Slopes, on log scales, of the errors of the first- and second-order models."""
    manifold, steps = problem.manifold, np.logspace(-3, -2, 4)
    slope = manifold.inner_product(point, problem.riemannian_gradient(point), vector)
    curvature = manifold.inner_product(point, problem.riemannian_hessian(point, vector), vector)
    costs = [float(problem.cost(manifold.retraction(point, t * vector))) for t in steps]
    first = np.array(costs) - float(problem.cost(point)) - steps * slope
    second = first - steps**2 * curvature / 2
    return [np.polyfit(np.log(steps), np.log(np.abs(e)), 1)[0] for e in (first, second)]


def assert_second_order(problem, point, length=1):
    manifold = problem.manifold
    np.random.seed(0)
    a, b = manifold.random_tangent_vector(point), manifold.random_tangent_vector(point)
    gradient = problem.riemannian_gradient(point)
    assert manifold.norm(point, gradient) > 1e-3
    a = a + gradient / manifold.norm(point, gradient)  # a random one has almost no cubic term
    np.testing.assert_allclose(taylor_slopes(problem, point, length * a), [2, 3], atol=0.1)
    hessian_a, hessian_b = (problem.riemannian_hessian(point, v) for v in (a, b))
    gap = manifold.inner_product(point, hessian_a, b) - manifold.inner_product(point, a, hessian_b)
    assert abs(gap) < 1e-10 * max(1, manifold.norm(point, hessian_a))


def smooth_tensor(shape=(12, 30, 5), noise=0.02, seen=0.5, seed=0):
    """A positive tensor of CP rank 3 that is smooth along axis 1; and a copy with gaps."""
    rng = np.random.default_rng(seed)
    factors = [rng.uniform(0.2, 1.5, (size, 3)) for size in shape]
    factors[1] = 1.2 + np.sin(np.linspace(0, 6, shape[1])[:, None] * [1, 1.7, 0.6] + [0, 1, 2])
    truth = factors[0]
    for factor in factors[1:]:
        truth = truth[..., None, :] * factor
    truth = truth.sum(axis=-1) + noise * rng.standard_normal(shape)
    return truth, np.where(rng.random(shape) < seen, truth, np.nan)


def hidden_error(filled, truth, data):
    gaps = np.isnan(data)
    return np.linalg.norm(np.asarray(filled)[gaps] - truth[gaps]) / np.linalg.norm(truth[gaps])


def ring_flows(conserved=True):
    """The edges of many triangles, flows on them, and a copy with gaps."""
    rng = np.random.default_rng(0)
    edges = [(3 * ring + k, 3 * ring + (k + 1) % 3) for ring in range(25) for k in range(3)]
    truth = np.repeat(rng.standard_normal((25, 40)), 3, axis=0)
    if not conserved:
        truth = rng.standard_normal((75, 3)) @ rng.standard_normal((3, 40))
    return edges, truth, np.where(rng.random(truth.shape) < 0.6, truth, np.nan)


def autoregression(rng, shape, memory):
    """Series of unit variance along the last axis, each step ``memory`` times the last."""
    noise = rng.standard_normal((*shape[:-1], shape[-1] + 200))
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[..., 200:]


def sensors(count=6, days=20, seed=0, outages=0.15):
    """Hourly series with a daily profile, shared and own weather; and a copy with gaps."""
    rng, hours = np.random.default_rng(seed), np.arange(24 * days)
    profile = np.sin(hours * np.pi / 12 + rng.uniform(0, 1, (count, 1)))
    weather = autoregression(rng, (count + 1, len(hours)), 0.95)
    truth = 10 + 2 * profile + weather[0] + 0.5 * weather[1:]
    truth = truth + 0.1 * rng.standard_normal(truth.shape)
    out = np.repeat(rng.random((count, len(hours) // 12)) < outages, 12, axis=1)
    return truth, np.where(out | (rng.random(truth.shape) < 0.15), np.nan, truth)


def interpolated(data):
    """Straight lines along the last axis."""

    def line(series):
        known = np.flatnonzero(~np.isnan(series))
        return np.interp(np.arange(len(series)), known, series[known])

    return np.apply_along_axis(line, -1, data)


def rmse(filled, truth, data, axis=None):
    gaps = np.isnan(data)
    return np.sqrt(np.sum(gaps * (np.asarray(filled) - truth) ** 2, axis) / gaps.sum(axis))


def over_noise(filled, truth, data, noise=0.02):
    """The error of a `smooth_tensor`'s fill over its noise. Interpolation has about 10."""
    return rmse(filled, truth, data) / noise


# Settings at which a model can hold a `smooth_tensor`, so that only its noise should be left.
ENOUGH = {"ranks": 3, "center": False, "smoothing": 0, "shrinkage": "auto"}
