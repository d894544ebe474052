"""One cut, checked against determinants, barycentric coordinates and the paper."""

import functools
import itertools

import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from jaxsimplex import Simplex, rates
from jaxsimplex._optax import vertices as by_vertices
from jaxsimplex._simplex import cone as cones
from jaxsimplex._simplex import ellipsoid, simplex
from jaxsimplex._simplex.embedding import embed
from jaxsimplex._simplex.method import BoxSides, Facet, Observation
from tests import paper

seeds, sizes = st.integers(0, 2**32 - 1), st.sampled_from([1, 2, 3, 6, 12])
# The solver keeps a simplex as a cone, and `as_optax` by its vertices.
both_forms = pytest.mark.parametrize("form", ["cone", "vertices"])
cut_vertices = jax.jit(by_vertices.cut, static_argnums=2)
cut_ellipsoid = jax.jit(ellipsoid.cut, static_argnums=2)


@functools.partial(jax.jit, static_argnums=0)
def cut_cone(deep, cone, facet, drop, others):
    region = simplex.Region(cone, np.True_, 0 * drop, 0 * drop)
    seen = Observation(facet, 0 * facet.normal, drop, np.True_, others)
    after = Simplex(deep=deep, bold=False).advance(region, 0 * cone.weights, seen)[0].cone
    return after.vertices


def cone_of(vertices, best, level_weights, dtype):
    """Facet i is λᵢ >= 0, and moves in by `level_weights[i]` for each unit that the level falls."""
    coordinates = np.linalg.inv(np.column_stack([vertices - best, np.ones(len(vertices))])).T
    normals, slacks, zeros = -coordinates[:, :-1], coordinates[:, -1], np.zeros(len(vertices))
    rays = -np.linalg.inv(np.column_stack([normals, -level_weights])).T
    cone = cones.Cone(
        Facet(normals, level_weights, slacks, zeros, zeros), rays[:, :-1], rays[:, -1]
    )
    return jax.tree.map(lambda part: np.asarray(part, dtype), cone)


def cut_of(normal, depth=0.0, drop=0.0, dtype=float):
    normal, depth, noise, drop = (np.asarray(v, dtype) for v in (normal, depth, 0, drop))
    return ellipsoid.CenteredCut(normal, depth, noise, np.asarray(drop > 0), drop)


def after_cut(form, vertices, normal, depth=0.0, *, deep=True, drop=0.0, weights=None, dtype=float):
    """The vertices after a cut that passes the centroid at `depth`, once the value has dropped."""
    center, ones = vertices.mean(0), np.ones(len(vertices))
    weights = ones if weights is None else weights
    if form == "vertices":
        fields = (center, vertices - center, ones, weights, 0 * ones)
        region = by_vertices.Region(*(np.asarray(field, dtype) for field in fields))
        return corners(cut_vertices(region, cut_of(normal, depth, drop, dtype), deep)[0])
    facet = Facet(*(np.asarray(v, dtype) for v in (normal, drop > 0, drop - depth, 0, 0)))
    cone = cone_of(vertices, center, weights, dtype)
    return center + np.asarray(cut_cone(deep, cone, facet, np.asarray(drop, dtype), None), float)


def after_cuts(vertices, normals, depths):
    """The same for the first cut, combined with the others."""
    zeros, center = np.zeros(len(depths)), vertices.mean(0)
    facets = Facet(np.asarray(normals, float), zeros, -np.asarray(depths), zeros, zeros)
    first, others = (jax.tree.map(lambda stack, k=k: stack[k], facets) for k in (0, slice(1, None)))
    cone = cone_of(vertices, center, np.ones(len(vertices)), float)
    return center + np.asarray(cut_cone(True, cone, first, np.zeros(()), others))


def corners(region):
    return np.asarray(region.center, float) + np.asarray(region.offsets, float)


def volume(vertices):
    return abs(np.linalg.det(vertices[1:] - vertices[0]))


def barycentric(vertices, points):
    lifted = np.column_stack([points, np.ones(len(points))])
    return lifted @ np.linalg.inv(np.column_stack([vertices, np.ones(len(vertices))]))


def kept_corners(vertices, heights):
    """The corners of the part of a simplex where an affine function is not positive."""
    pairs = itertools.product(np.flatnonzero(heights <= 0), np.flatnonzero(heights > 0))
    crossings = [
        vertices[i] + heights[i] / (heights[i] - heights[j]) * (vertices[j] - vertices[i])
        for i, j in pairs
    ]
    return np.array([*vertices[heights <= 0], *crossings])


def random_simplex(rng, n):
    return np.vstack([np.zeros(n), np.eye(n)]) * 3 + rng.normal(size=(n + 1, n)) / n


def central_ratio(form, vertices, normal):
    return volume(after_cut(form, vertices, normal, deep=False)) / volume(vertices)


def standard_simplex(n):
    return (n + 1) * np.vstack([np.zeros(n), np.eye(n)])


def paper_normal(rng, n):
    """A normal with no positive component, and some zeros."""
    return -rng.exponential(size=n) * (np.arange(n) < rng.integers(1, n + 1))


@both_forms
@pytest.mark.parametrize("precision, slack", [("float32", 1e-3), ("float64", 1e-10)])
@given(seed=seeds, n=sizes, share=st.floats(0, 0.95))
def test_contains_what_is_kept_with_the_predicted_volume(form, precision, slack, seed, n, share):
    rng = np.random.default_rng(seed)
    before, normal = random_simplex(rng, n), rng.normal(size=n)
    heights = (before - before.mean(0)) @ normal
    depth = -share * heights.min()
    after = after_cut(form, before, normal, depth, dtype=precision)
    assert barycentric(after, kept_corners(before, heights + depth)).min() >= -slack
    predicted = np.exp(jax.jit(embed)(heights + depth, np.ones(n + 1, bool)).log_ratio)
    assert volume(after) / volume(before) == pytest.approx(predicted, rel=30 * slack)


@both_forms
@given(seed=seeds, n=sizes, share=st.floats(0.01, 0.9))
def test_level_shift_keeps_what_the_deeper_cuts_keep(form, seed, n, share):
    rng = np.random.default_rng(seed)
    before, normal, weights = random_simplex(rng, n), rng.normal(size=n), rng.random(n + 1)
    drop = share / weights.sum()
    # Each facet moves in by its weight times the drop.
    shifted = (1 - share) * before + drop * weights @ before
    kept = kept_corners(shifted, (shifted - before.mean(0)) @ normal)
    after = after_cut(form, before, normal, drop=drop, weights=weights)
    assert len(kept) == 0 or barycentric(after, kept).min() >= -1e-8
    assert volume(after) / volume(before) <= rates.simplex_worst(n) + 1e-12


@both_forms
@given(seed=seeds, n=sizes)
def test_same_vertices_as_the_papers_construction(form, seed, n):
    a = paper_normal(np.random.default_rng(seed), n)
    ours = after_cut(form, standard_simplex(n), a, deep=False)
    # The paper's parameter is where the vertex that was cut off has moved to.
    b = ours[0].round(10)
    assert np.count_nonzero(np.delete(b, paper.best_axis(a))) == 0
    if np.isclose(b.sum(), a.sum() / a.min()):  # (10) and (12) are 0/0 at the end of b's range
        b = b * (1 - 1e-9)
    np.testing.assert_allclose(ours, paper.vertices(a, b), atol=1e-6)
    expected = volume(ours) / np.prod(np.arange(1.0, n + 1))
    assert paper.volume(a, b) == pytest.approx(expected, rel=1e-5)
    assert paper.volume_on_best_axis(a, b.sum()) == pytest.approx(expected, rel=1e-5)


@both_forms
@given(seed=seeds, n=sizes, spread=st.sampled_from([0, 1e-3, 0.1, 1, 5]))
def test_theorem_1(form, seed, n, spread):
    rng = np.random.default_rng(seed)
    a = -((-paper_normal(rng, n)) ** spread) * (np.arange(n) < rng.integers(1, n + 1))
    bound = rates.theorem_bound(n, int(np.count_nonzero(a)))
    assert central_ratio(form, standard_simplex(n), a) <= bound + 1e-12


@both_forms
@pytest.mark.parametrize("n", [1, 2, 3, 6, 12])
def test_the_worst_case_attains_theorem_1(form, n):
    ratio = central_ratio(form, standard_simplex(n), -np.ones(n))
    assert ratio == pytest.approx(rates.simplex_worst(n), abs=1e-12)


@both_forms
@given(seed=seeds, n=sizes)
def test_cutting_off_n_vertices_halves_the_volume(form, seed, n):
    heights = np.random.default_rng(seed).exponential(size=n)
    normal = (heights + heights.sum()) / (n + 1)
    assert central_ratio(form, standard_simplex(n), normal) <= 0.5 + 1e-12


@given(seed=seeds, n=st.integers(2, 4))
def test_lemma_1_the_best_vertex_lies_on_one_axis(seed, n):
    rng = np.random.default_rng(seed)
    a = -rng.exponential(size=n)
    reach = a.sum() / a
    on_axis = scipy.optimize.minimize_scalar(
        lambda length: paper.volume_on_best_axis(a, length), bounds=(0, reach.min())
    )
    anywhere = rng.dirichlet(np.full(n + 1, 0.4), 200)[:, :n] * reach.min() * 0.999
    assert min(paper.volume(a, b) for b in anywhere) >= on_axis.fun * (1 - 1e-6)


@given(seed=seeds, n=st.sampled_from([3, 6]))
def test_a_combined_cut_is_valid_and_no_worse(seed, n):
    rng = np.random.default_rng(seed)
    before, normals, depths = random_simplex(rng, n), rng.normal(size=(3, n)), rng.random(3) / 20
    alone, together = (
        after_cut("cone", before, normals[0], depths[0]),
        after_cuts(before, normals, depths),
    )
    points = rng.dirichlet(np.full(n + 1, 0.3), 2000) @ before
    kept = points[((points - before.mean(0)) @ normals.T + depths).max(1) <= 0]
    assert barycentric(together, kept).min(initial=0) >= -1e-9
    assert not len(kept) or volume(together) <= volume(alone) * (1 + 1e-9)


def test_combining_cancels_opposite_components():
    together = after_cuts(standard_simplex(3), [[-1, -1, -1], [1, 1, -2]], [1e-9, 1e-9])
    np.testing.assert_allclose(
        together, after_cut("cone", standard_simplex(3), [0, 0, -3]), atol=1e-6
    )


@given(seed=seeds, n=sizes, share=st.sampled_from([0, 0.1, 0.8]))
def test_ellipsoid_contains_what_is_kept(seed, n, share):
    rng = np.random.default_rng(seed)
    axes, normal = np.eye(n) * 3 + rng.normal(size=(n, n)) / n, rng.normal(size=n)
    before = ellipsoid.Region(np.zeros(n), axes, np.ones(n, bool), np.False_)
    depth = share * np.linalg.norm(normal @ axes)
    after = jax.tree.map(np.asarray, cut_ellipsoid(before, cut_of(normal, depth), True)[0])
    sphere = np.vstack([rng.normal(size=(300, n)), -normal @ axes])
    points = sphere / np.linalg.norm(sphere, axis=1, keepdims=True) @ axes.T
    kept = points[points @ normal + depth <= 0] - after.center
    assert np.linalg.norm(np.linalg.solve(after.axes, kept.T), axis=0).max() <= 1 + 1e-9
    ratio = abs(np.linalg.det(after.axes) / np.linalg.det(axes))
    assert ratio < rates.ellipsoid(n) if share else ratio == pytest.approx(rates.ellipsoid(n))


@pytest.mark.parametrize("free", [[1], [1, 1], [1, 0, 1, 1, 0], [1] * 7])
def test_the_first_simplex_contains_its_box(free):
    free = np.array(free, bool)
    widths = np.arange(1.0, free.size + 1) * free
    sides, zero = BoxSides(widths / 2, widths, free, free, free), np.zeros(())
    slope, signs = (
        np.cos(widths) * free,
        np.array(list(itertools.product([-0.5, 1], repeat=free.sum()))),
    )
    cone = jax.jit(cones.corner)(Facet(slope, zero + 1, zero, zero, zero), sides, np.True_)
    vertices, box = (
        np.asarray(cone.vertices)[np.r_[True, free]][:, free],
        signs * widths[free],
    )
    assert barycentric(vertices, box[box @ slope[free] <= 0]).min() >= -1e-12
    region = jax.jit(by_vertices.enclose)(widths[free] / 4, widths[free] * 3 / 4)
    assert barycentric(corners(region), box).min() >= 0
