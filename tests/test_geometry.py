"""One cut, checked against determinants, barycentric coordinates and the paper."""

import itertools

import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from jaxsimplex import Ellipsoid, Simplex, rates
from jaxsimplex._methods import ellipsoid
from jaxsimplex._methods.base import Cut
from jaxsimplex._methods.simplex import Region
from tests import paper

seeds, sizes = st.integers(0, 2**32 - 1), st.sampled_from([1, 2, 3, 6, 12])
apply = jax.jit(lambda method, region, cut: method.cut(region, cut), static_argnums=0)
merge = jax.jit(Simplex().merge)


def region_of(vertices, level_weights=0.0, dtype=float):
    center, ones = vertices.mean(0), np.ones(len(vertices))
    fields = (center, vertices - center, ones, level_weights * ones, 0 * ones)
    return Region(*(np.asarray(field, dtype) for field in fields))


def cut_of(normal, depth=0.0, drop=0.0, dtype=float):
    normal, depth, noise, drop = (np.asarray(v, dtype) for v in (normal, depth, 0, drop))
    return Cut(normal, depth, noise, np.asarray(drop > 0), drop)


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


def central_ratio(vertices, normal):
    after = apply(Simplex(deep=False), region_of(vertices), cut_of(normal))[0]
    return volume(corners(after)) / volume(vertices)


def standard_simplex(n):
    return (n + 1) * np.vstack([np.zeros(n), np.eye(n)])


def paper_normal(rng, n):
    """A normal with no positive component, and some zeros."""
    return -rng.exponential(size=n) * (np.arange(n) < rng.integers(1, n + 1))


@pytest.mark.parametrize("precision, slack", [("float32", 1e-3), ("float64", 1e-10)])
@given(seed=seeds, n=sizes, share=st.floats(0, 0.95))
def test_contains_what_is_kept_with_the_predicted_volume(precision, slack, seed, n, share):
    rng = np.random.default_rng(seed)
    before, normal = random_simplex(rng, n), rng.normal(size=n)
    heights = (before - before.mean(0)) @ normal
    depth = -share * heights.min()
    cut = cut_of(normal, depth, dtype=precision)
    region, verdict = apply(Simplex(), region_of(before, dtype=precision), cut)
    after = corners(region)
    assert barycentric(after, kept_corners(before, heights + depth)).min() >= -slack
    predicted = 1 / np.delete(verdict.update.factors, verdict.update.facet).prod()
    assert volume(after) / volume(before) == pytest.approx(predicted, rel=30 * slack)
    np.testing.assert_allclose(after.mean(0), region.center, atol=slack)


@given(seed=seeds, n=sizes, share=st.floats(0.01, 0.9))
def test_level_shift_keeps_what_the_deeper_cuts_keep(seed, n, share):
    rng = np.random.default_rng(seed)
    before, normal, weights = random_simplex(rng, n), rng.normal(size=n), rng.random(n + 1)
    drop = share / weights.sum()
    # Each facet moves in by its weight times the drop.
    shifted = (1 - share) * before + drop * weights @ before
    kept = kept_corners(shifted, (shifted - before.mean(0)) @ normal)
    after = corners(apply(Simplex(), region_of(before, weights), cut_of(normal, drop=drop))[0])
    assert len(kept) == 0 or barycentric(after, kept).min() >= -1e-8
    assert volume(after) / volume(before) <= rates.simplex_worst(n) + 1e-12


@given(seed=seeds, n=sizes)
def test_same_vertices_as_the_papers_construction(seed, n):
    a = paper_normal(np.random.default_rng(seed), n)
    ours = corners(apply(Simplex(deep=False), region_of(standard_simplex(n)), cut_of(a))[0])
    # The paper's parameter is where the vertex that was cut off has moved to.
    b = ours[0].round(13)
    assert np.count_nonzero(np.delete(b, paper.best_axis(a))) == 0
    if np.isclose(b.sum(), a.sum() / a.min()):  # (10) and (12) are 0/0 at the end of b's range
        b = b * (1 - 1e-9)
    np.testing.assert_allclose(ours, paper.vertices(a, b), atol=1e-6)
    expected = volume(ours) / np.prod(np.arange(1.0, n + 1))
    assert paper.volume(a, b) == pytest.approx(expected, rel=1e-5)
    assert paper.volume_on_best_axis(a, b.sum()) == pytest.approx(expected, rel=1e-5)


@given(seed=seeds, n=sizes, spread=st.sampled_from([0, 1e-3, 0.1, 1, 5]))
def test_theorem_1(seed, n, spread):
    rng = np.random.default_rng(seed)
    a = -((-paper_normal(rng, n)) ** spread) * (np.arange(n) < rng.integers(1, n + 1))
    bound = rates.theorem_bound(n, int(np.count_nonzero(a)))
    assert central_ratio(standard_simplex(n), a) <= bound + 1e-12


@pytest.mark.parametrize("n", [1, 2, 3, 6, 12])
def test_the_worst_case_attains_theorem_1(n):
    ratio = central_ratio(standard_simplex(n), -np.ones(n))
    assert ratio == pytest.approx(rates.simplex_worst(n), abs=1e-12)


@given(seed=seeds, n=sizes)
def test_cutting_off_n_vertices_halves_the_volume(seed, n):
    heights = np.random.default_rng(seed).exponential(size=n)
    normal = (heights + heights.sum()) / (n + 1)
    assert central_ratio(standard_simplex(n), normal) <= 0.5 + 1e-12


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
    cuts = list(map(cut_of, normals, depths))
    region = region_of(before)
    combined = merge(region, cuts[0], jax.tree.map(lambda *rows: np.stack(rows), *cuts[1:]))
    rows = np.column_stack([normals, depths])
    assert scipy.optimize.nnls(rows.T, np.append(combined.normal, combined.depth))[1] < 1e-9
    alone, together = (apply(Simplex(), region, cut) for cut in (cuts[0], combined))
    assert together[1].empty or volume(corners(together[0])) <= volume(corners(alone[0])) * (
        1 + 1e-9
    )


def test_combining_cancels_opposite_components():
    region = region_of(standard_simplex(3))
    others = jax.tree.map(lambda leaf: leaf[None], cut_of([1.0, 1, -2], 1e-9))
    combined = merge(region, cut_of([-1.0, -1, -1], 1e-9), others)
    np.testing.assert_allclose(combined.normal, [0, 0, -3], atol=1e-9)


@given(seed=seeds, n=sizes, share=st.sampled_from([0, 0.1, 0.8]))
def test_ellipsoid_contains_what_is_kept(seed, n, share):
    rng = np.random.default_rng(seed)
    axes, normal = np.eye(n) * 3 + rng.normal(size=(n, n)) / n, rng.normal(size=n)
    before = ellipsoid.Region(np.zeros(n), axes, np.ones(n, bool), np.False_)
    depth = share * np.linalg.norm(normal @ axes)
    after = jax.tree.map(np.asarray, apply(Ellipsoid(), before, cut_of(normal, depth))[0])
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
    region = jax.jit(Simplex().enclose)(np.ones(free.size), widths, free)
    signs = np.array(list(itertools.product([-1, 1], repeat=free.sum())))
    vertices = corners(region)[np.r_[True, free]][:, free]
    assert barycentric(vertices, 1 + signs * widths[free]).min() >= 0
