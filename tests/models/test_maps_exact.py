"""The map's kernels, densities and exact smoother, against quadrature and closed forms."""

import string

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import neuropyro
from neuropyro.data.preparation import prepare
from neuropyro.inference.numerics import circle
from neuropyro.inference.program.unconstrained import wrap
from neuropyro.models import (
    BorderPotential,
    CosinePotential,
    DistancePotential,
    GaussianField,
    LowRankPotential,
    VonMisesChain,
    VonMisesMap,
)
from neuropyro.models.distributions import Graph, PairField
from neuropyro.models.maps import field_moves
from neuropyro.models.maps.graph import nearest_neighbours
from neuropyro.models.maps.laws import ProjectedAngle, log_radial_integral
from neuropyro.models.maps.whittle import mean_cosine

pytestmark = pytest.mark.usefixtures("x64")

GRID = np.linspace(-np.pi, np.pi, 48, endpoint=False)
RING = {
    "angles": np.array([2.9, np.nan, -2.0, 0.5]),
    "edges": np.array([[0, 1], [1, 2], [3, 2], [0, 3]]),
    "positions": np.array([[0.0, 0.0], [0.5, 0.0], [0.5, 2.0], [0.0, 1.0]]),
}
SQUARE = {"angles": np.array([[2.9, np.nan], [0.5, -2.0]])}
LATTICE = {"angles": np.array([[3.0, -2.4, np.nan], [1.5, 0.2, -0.6]])}
FOREST = {
    "angles": np.array([2.9, np.nan, -2.0, 0.5, 1.0]),
    "edges": np.array([[0, 1], [1, 2], [3, 1]]),
    "positions": np.array([[0.0, 0.0], [0.5, 0.0], [0.5, 2.0], [0.0, 1.0], [3.0, 3.0]]),
}


def low_rank(x, y, distance):
    return sum(np.exp(2.5 * (np.cos(x - centre) + np.cos(y - centre))) for centre in 2 * np.pi * np.arange(3) / 3)


POTENTIALS = {
    "edges": (LowRankPotential(2, 2.5), low_rank),
    "columns": (LowRankPotential(2, 2.5, "columns"), low_rank),
    "cosine": (CosinePotential(1.7), lambda x, y, d: np.exp(1.7 * np.cos(x - y))),
    "distance": (DistancePotential(4.0, 0.8, 0.05), lambda x, y, d: 0.05 + np.exp(4 * np.cos(x - y) - 4 - d / 0.8)),
    "border": (
        BorderPotential(5.0, 0.05, 0.4),
        lambda x, y, d: 0.05 + np.exp(5 * np.cos(x - y) - 5) + 0.4 * np.exp(-5 * np.cos(x - y) - 5),
    ),
}


def edges_of(data):
    if "edges" in data:
        return [(a, b, np.linalg.norm(data["positions"][a] - data["positions"][b])) for a, b in data["edges"]]
    index = np.arange(data["angles"].size).reshape(data["angles"].shape)
    return [(a, b, 1.0) for rows in (index, index.T) for a, b in zip(rows[:-1].flat, rows[1:].flat, strict=True)]


def joint(potential, data, concentration, kept):
    """The unnormalised posterior of the sites `kept` on the grid."""
    letters, edges = string.ascii_lowercase, edges_of(data)
    angles = data["angles"].ravel()
    own = [GRID * 0 + 1 if np.isnan(y) else stats.vonmises.pdf(y, concentration, GRID) for y in angles]
    pairs = [potential(GRID[:, None], GRID, distance) for _, _, distance in edges]
    terms = [*letters[: len(angles)], *(letters[a] + letters[b] for a, b, _ in edges)]
    return np.einsum(f"{','.join(terms)}->{''.join(letters[k] for k in kept)}", *own, *pairs, optimize=("greedy", 1e7))


def exact_moments(potential, data, concentration):
    """Each site's mean vector, and each edge's mean cosine."""
    marginals = np.array([joint(potential, data, concentration, [site]) for site in range(data["angles"].size)])
    pairs = [joint(potential, data, concentration, edge[:2]) for edge in edges_of(data)]
    cosines = [np.sum(pair * np.cos(GRID[:, None] - GRID)) / pair.sum() for pair in pairs]
    return marginals @ np.exp(1j * GRID) / marginals.sum(axis=1), np.array(cosines)


def assert_means(rows, expected):
    """Of independent rows."""
    for found, wanted in ((rows.real, expected.real), (rows.imag, expected.imag)):
        assert np.all(np.abs(found.mean(axis=0) - wanted) <= 4.5 * found.std(axis=0) / np.sqrt(len(rows)) + 1e-9)


def chain_ends(model, data, count, sweeps):
    """The last phase of many chains, and its Rao-Blackwellised vector, as complex numbers."""
    model, data = prepare(model, data)
    kernel = model.staged(data)
    start = neuropyro.inference.Program.bind(model, data)
    start = {site.name: jnp.zeros(site.shape) for site in start.sites if site.kind == "latent"}

    def chain(key):
        (block,) = kernel.blocks(data, 1.0)
        end = jax.lax.fori_loop(0, sweeps, lambda i, values: block.draw(jax.random.fold_in(key, i), values), start)
        return end["phase"].ravel(), kernel.averaged(data)(jax.random.fold_in(key, sweeps), end)["phase_vector"]

    phase, vector = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0, impl="philox4x32"), count))
    return np.exp(1j * np.asarray(phase)), np.asarray(vector[:, 0] + 1j * vector[:, 1]).reshape(count, -1)


@pytest.mark.parametrize("shape", ["ring", pytest.param("lattice", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", POTENTIALS)
def test_kernels_match_quadrature(name, shape):
    data = LATTICE if shape == "lattice" else SQUARE if name == "columns" else RING
    units, vectors = chain_ends(VonMisesMap(POTENTIALS[name][0], 1.5), data, 4000, 40)
    means, cosines = exact_moments(POTENTIALS[name][1], data, 1.5)
    assert_means(units, means)
    assert_means(vectors, means)
    assert_means(np.stack([(units[:, a] / units[:, b]).real for a, b, _ in edges_of(data)], axis=1), cosines)
    assert vectors.var(axis=0).sum() < units.var(axis=0).sum()


@pytest.mark.parametrize("data", [LATTICE, RING], ids=["lattice", "scattered"])
def test_gaussian_field_matches_weighted_draws_of_a_dense_one(data):
    rng, angles = np.random.default_rng(0), data["angles"].ravel()
    places = data.get("positions", np.indices(data["angles"].shape).reshape(-1, len(angles)).T)
    scaled = np.sqrt(3) * np.linalg.norm(places[:, None] - places, axis=-1) / 1.5
    root = np.linalg.cholesky((1 + scaled) * np.exp(-scaled) + 0.3**2 * np.eye(len(angles)))
    prior = np.angle((rng.normal(size=(1_000_000, len(angles), 2)) @ [1, 1j]) @ root.T)
    weights = special.softmax(np.nansum(np.cos(prior - angles), axis=1))
    for found in chain_ends(VonMisesMap(GaussianField(1.5, 0.3), 1.0), data, 2000, 20):
        assert_means(found, weights @ np.exp(1j * prior))


@pytest.mark.parametrize("smoothness", [0.5, 0.8, 1.5, 7.0, np.inf])
def test_the_mixture_of_gaussians_is_materns_correlation(smoothness):
    lags = np.arange(12.0)
    distances = np.hypot(lags[:, None], lags) / 3
    expected = np.exp(-(distances**2) / 2)
    if smoothness < np.inf:
        scaled = np.sqrt(2 * smoothness) * distances + 1e-12
        expected = 2 * (scaled / 2) ** smoothness * special.kv(smoothness, scaled) / special.gamma(smoothness)
    correlation = GaussianField(3.0, 0.1, smoothness).correlation
    wrapped = np.fft.ifft2(correlation.spectrum((64, 80))).real[:12, :12]
    for found in (correlation.at(3 * distances), correlation.on_lattice(lags, lags), wrapped):
        np.testing.assert_allclose(found, expected, atol=5e-5)


@pytest.mark.parametrize("concentration", [0.0, 0.7, 12.0, 1e6])
def test_the_von_mises_step_keeps_its_law_and_mostly_moves(concentration):
    before = np.random.default_rng(0).vonmises(2.0, concentration, 100_000)
    pull = concentration * circle.to_units(np.full(len(before), 2.0))
    after = circle.to_angles(
        circle.resample(circle.uniforms(jax.random.key(0), pull.shape), circle.to_units(before), pull)
    )
    law = stats.vonmises(concentration) if concentration else stats.uniform(-np.pi, 2 * np.pi)
    assert stats.kstest(wrap(np.asarray(after) - 2.0), law.cdf).pvalue > 1e-4
    assert np.mean(np.abs(wrap(after - before)) > 1e-12) > 0.75


@pytest.mark.parametrize("name", ["edges", "cosine", "distance", "border"])
def test_smooth_is_exact_on_a_forest(name):
    potential, reference = POTENTIALS[name]
    found = neuropyro.smooth(VonMisesMap(potential, 1.5), FOREST)
    means, _ = exact_moments(reference, FOREST, 1.5)
    np.testing.assert_allclose(np.exp(1j * found.mean - found.sd**2 / 2), means, atol=1e-7)
    prior = joint(reference, FOREST | {"angles": np.full(5, np.nan)}, 1.5, [])
    np.testing.assert_allclose(found.log_evidence, np.log(joint(reference, FOREST, 1.5, []) / prior), rtol=1e-7)
    marginal = joint(reference, FOREST, 1.5, [1])
    np.testing.assert_allclose(found.pdf(GRID)[1], marginal / marginal.sum() * len(GRID) / 2 / np.pi, atol=1e-7)


@pytest.mark.parametrize("name", ["edges", "border"])
@pytest.mark.long
def test_prior_draws_follow_the_density(name):
    potential, reference = POTENTIALS[name]
    for data in (FOREST, RING):
        law = PairField(potential, Graph.from_edges(len(data["angles"]), data["edges"], data["positions"]))
        units = np.exp(1j * np.asarray(law.sample(jax.random.key(0), (4000,))))
        means, cosines = exact_moments(reference, data | {"angles": np.nan * data["angles"]}, 1.0)
        assert_means(units, means)
        assert_means(np.stack([(units[:, a] / units[:, b]).real for a, b in data["edges"]], axis=1), cosines)
        assert law.normalised == (data is FOREST)


def test_a_row_of_pixels_is_the_von_mises_chain():
    angles = np.array([3.0, np.nan, -2.0, 0.4])
    chain = neuropyro.smooth(VonMisesChain(4, 3.0, 2.0), {"angles": angles})
    row = neuropyro.smooth(VonMisesMap(LowRankPotential(4, 3.0), 2.0), {"angles": angles[None]})
    np.testing.assert_allclose(row.log_evidence, chain.log_evidence)
    np.testing.assert_allclose(row.interval()[:, 0], chain.interval(), atol=1e-7)


def test_rotating_or_doubling_the_angles_does_the_same_to_the_exact_posterior():
    concentration = np.array([1e6, 1.0, 2.0, 0.0, 1e6])
    plain = neuropyro.smooth(VonMisesMap(CosinePotential(3.0), concentration), FOREST)
    turned = neuropyro.smooth(plain.model, FOREST | {"angles": wrap(FOREST["angles"] + 1.234)})
    halved = neuropyro.smooth(
        VonMisesMap(CosinePotential(3.0), concentration, np.pi), FOREST | {"angles": FOREST["angles"] / 2}
    )
    np.testing.assert_allclose(wrap(turned.interval() - plain.interval()), 1.234, atol=1e-7)
    np.testing.assert_allclose(2 * halved.interval(), plain.interval(), atol=1e-7)
    np.testing.assert_allclose(halved.log_evidence, plain.log_evidence + 4 * np.log(2))  # a density in radians
    np.testing.assert_allclose(plain.sd[[0, 4]], 1e-3, rtol=1e-4)
    np.testing.assert_allclose(plain.interval()[:, 4], 1.0 + np.array([-1.959964e-3, 1.959964e-3]), atol=1e-8)


def test_the_projected_density_integrates_to_one_and_is_finite_opposite_a_far_centre():
    grid = np.linspace(-np.pi / 2, np.pi / 2, 4000, endpoint=False)
    for radius in (0.0, 2.0, 60.0):
        logs = ProjectedAngle(jnp.array([[radius], [0.0]]), np.pi).log_prob(grid[:, None])
        assert np.isfinite(logs).all()
        np.testing.assert_allclose(np.exp(logs).mean() * np.pi, 1.0)


def test_the_mean_cosine_of_gaussian_phases_is_the_hypergeometric_function():
    rho = np.array([0.0, 1e-9, 0.3, 0.9, 0.9999])
    np.testing.assert_allclose(mean_cosine(rho), np.pi / 4 * rho * special.hyp2f1(0.5, 0.5, 2, rho**2), rtol=1e-10)


def test_the_neighbour_graph_is_symmetric_and_properly_coloured_with_repeated_positions():
    positions = np.repeat(np.random.default_rng(0).random((30, 3)), [1] * 29 + [9], axis=0)
    edges = nearest_neighbours(positions, 4)
    assert np.all(edges[:, 0] < edges[:, 1])
    assert np.bincount(edges.ravel()).min() >= 4
    colour = Graph.from_edges(len(positions), edges).colour
    assert np.all(colour[edges[:, 0]] != colour[edges[:, 1]])


def test_radii_and_normal_draws_follow_their_laws_and_the_polynomial_circle_is_exact():
    turns, along = np.linspace(-3, 3, 1001), np.array([-6.0, 0.0, 0.9, 1.1, 8.0])

    @jax.jit
    def draws(key):
        radii = field_moves._draw_radii(key, jnp.repeat(along, 4000)).reshape(5, -1)
        return (
            radii,
            jnp.hstack(circle.normal_pair(key, (10_000,))),
            circle.quick_units(turns),
            log_radial_integral(along),
        )

    radii, normals, units, logs = map(np.asarray, draws(jax.random.key(0)))
    np.testing.assert_allclose(units[0] + 1j * units[1], np.exp(2j * np.pi * turns), atol=1e-14)
    np.testing.assert_allclose(2 * np.pi * circle.quick_turns(3 * units), np.arctan2(*units[::-1]), atol=2e-15, rtol=0)
    gaps = radii - along[:, None]
    above = (np.exp(-(gaps**2) / 2) + along[:, None] * np.sqrt(2 * np.pi) * stats.norm.sf(gaps)) / np.exp(logs)[:, None]
    for levels in (*above, stats.norm.cdf(normals)):
        assert stats.kstest(levels, "uniform").pvalue > 1e-3
