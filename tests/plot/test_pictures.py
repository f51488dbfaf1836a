import sys

import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe import plot
from tests.chains import autoregressive, batched, normal, walk

pyplot = pytest.importorskip("matplotlib.pyplot")
pytestmark = pytest.mark.filterwarnings("error")

X = autoregressive(0, 0.8, (4, 2000, 2))
CHAINS = mc.Trace(X)
# Draws of N(0, 2²), weighted for N(2, 1).
WIDE = np.random.default_rng(0).normal(0, 2, (2, 10_000, 2))
WEIGHTED = mc.Trace(
    WIDE, log_weights=(WIDE**2 / 8 - (WIDE - 2) ** 2 / 2).sum(axis=2), dependence="independent"
)
PANELLED = [plot.traces, plot.ranks, plot.marginals, plot.autocorrelation]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def crowd():
    """128 chains of 200 parameters. One chain is stuck in z[40]."""
    z = autoregressive(1, 0.3, (128, 40, 199))
    z[17, :, 40] = 20
    return mc.Trace({"mu": autoregressive(2, 0, (128, 40)), "z": z})


def labels(axes):
    return " ".join(f"{ax.get_xlabel()} {ax.get_ylabel()}" for ax in axes.flat).split()


@pytest.mark.parametrize("picture", [*PANELLED, plot.pairs])
def test_a_crowd_is_cut_to_a_few_panels_that_show_the_trouble(picture, crowd):
    axes = picture(crowd)
    assert len(axes) <= 12
    assert {"mu", "z[40]"} <= set(labels(axes))
    assert all(len(ax.lines) <= 4 for ax in axes.flat)
    assert "of 200 coordinates" in axes.flat[0].figure.get_suptitle()


def test_a_stuck_chain_among_many_stands_out(crowd):
    assert any(np.all(line.get_ydata() == 20) for line in plot.traces(crowd, "z[40]")[0].lines)
    ratios = plot.ranks(crowd, "z[40]")[0].images[0].get_array()
    assert ratios[17].tolist() == [0, 0, 0, 0, 5]


@pytest.mark.parametrize("picture", PANELLED)
def test_the_callers_axes_are_used_and_returned(picture):
    figure, axes = pyplot.subplots(1, 2)
    assert list(picture(CHAINS, ax=axes)) == list(axes)
    assert list(picture(WEIGHTED, ax=axes[1])) == [axes[1]]
    assert pyplot.get_fignums() == [figure.number]
    with pytest.raises(mc.InputError, match="2 panels, and ax holds 1"):
        picture(CHAINS, ["x[0]", "x[1]"], ax=axes[0])


def test_the_other_pictures_use_the_callers_axes_too():
    figure, axes = pyplot.subplots(2, 2)
    assert plot.pairs(CHAINS, ax=axes).tolist() == axes.tolist()
    for picture in (plot.path, plot.running, plot.weights):
        assert picture(WEIGHTED, ax=axes[0, 0]) is axes[0, 0]
    assert pyplot.get_fignums() == [figure.number]


@pytest.mark.parametrize("picture", [*PANELLED, plot.pairs, plot.path, plot.running])
def test_awkward_draws_and_names_render(picture):
    holed = X[:, :50, 0].copy()
    holed[0, :2] = np.nan, np.inf
    picture(mc.Trace({"$a^$": holed, "still": np.full((4, 50), 0.3)}))
    pyplot.gcf().canvas.draw()
    picture(mc.Trace({"flag": np.ones((1, 1), bool), "k": [[10**15]]}))


def test_histograms_honour_weights():
    error = 4 * mc.Mean().estimate(WEIGHTED).error.max()
    axes = plot.pairs(WEIGHTED)
    density, edges, _ = axes[0, 0].patches[0].get_data()
    assert np.sum(density * np.diff(edges)) == pytest.approx(1, abs=0.002)
    assert np.average((edges[1:] + edges[:-1]) / 2, weights=density) == pytest.approx(2, abs=error)
    mesh = axes[1, 0].collections[0]
    corners = mesh.get_coordinates()
    centres, shares = (corners[1:, 1:] + corners[:-1, :-1]) / 2, mesh.get_array().filled(0) ** 2
    assert np.tensordot(shares, centres, 2) == pytest.approx([2, 2], abs=error)


def test_dots_and_ranks_honour_weights():
    dots = plot.traces(WEIGHTED, "x[0]")[0].collections[0]
    mean = np.average(dots.get_offsets()[:, 1], weights=dots.get_sizes())
    assert mean == pytest.approx(2, abs=4 / np.sqrt(1000))
    # The second chain has the first one's law only once the weights are counted.
    x = np.array([[0, 1] * 500, [0, 1, 1, 1] * 250]) + 1e-3 * X[:2, :1000, 0]
    log_weights = np.log([[1, 1] * 500, [2, 2 / 3, 2 / 3, 2 / 3] * 250])
    ratios = plot.ranks(mc.Trace(x, log_weights=log_weights))[0].images[0].get_array()
    np.testing.assert_allclose(ratios[:, :5].mean(axis=1), 1, atol=0.01)


def test_whole_numbers_get_a_bar_each():
    shares, edges, _ = plot.marginals(mc.Trace([[3, 3, 3, 5]]))[0].patches[0].get_data()
    assert (shares.tolist(), edges.tolist()) == ([0.75, 0, 0.25], [2.5, 3.5, 4.5, 5.5])


def test_autocorrelation_is_that_of_the_process():
    lags, values = plot.autocorrelation(CHAINS, "x[0]", lags=10)[0].lines[-1].get_data()
    assert lags.tolist() == list(range(11))
    # Bartlett's variance is at most (1 + ρ²) / (1 - ρ²) / n.
    np.testing.assert_allclose(values, 0.8**lags, atol=4 * np.sqrt(1.64 / 0.36 / 8000))


def test_pairs_marks_divergences():
    axes = plot.pairs(mc.Trace(X, stats={"diverging": X[..., 0] > 2.5}))
    np.testing.assert_array_equal(axes[1, 0].lines[0].get_xydata(), X[X[..., 0] > 2.5])


def test_running_ends_at_the_estimates_and_can_add_single_chains():
    median = mc.Quantile("x[1]", 0.5)
    ax = plot.running(WEIGHTED, {"mean": "x[0]", "median": median})
    ends = {line.get_label(): line.get_ydata()[-1] for line in ax.lines}
    assert ends == {
        "mean": mc.Mean("x[0]").estimate(WEIGHTED).value,
        "median": median.estimate(WEIGHTED).value,
    }
    assert len(ax.collections) == 2
    ax = plot.running(CHAINS, "x[0]", chains=2, truth=0)
    expected = [X[..., 0].mean(), X[0, :, 0].mean(), X[1, :, 0].mean(), 0]
    assert [line.get_ydata()[-1] for line in ax.lines] == pytest.approx(expected)


def test_a_path_lies_over_the_targets_contours():
    target = {"b": stats.norm(5, 0.1), "a": stats.gamma(3)}
    trace = mc.Trace({"a": 3 + X[..., 0], "b": 5 + X[..., 1] / 10})
    ax = plot.path(trace, target, chain=1, steps=30)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a")
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), trace["a"][1, :31])
    top = ax.collections[0].get_paths()[-1]
    assert top.contains_point((5, 2))
    assert not top.contains_point((5, 6))


def test_weights_shows_where_the_draws_and_the_weight_are():
    log_weights = np.log([[1.0] * 90 + [81.0] * 10])
    ax = plot.weights(mc.Trace(X[:1, :100], log_weights=log_weights, dependence="independent"))
    draws, weight = (patch.get_data().values[[0, -1]] for patch in ax.patches)
    np.testing.assert_allclose([draws, weight], [[0.9, 0.1], [0.1, 0.9]])
    assert ax.get_title().startswith("12 of 100 draws")


def test_annealing_takes_a_trace_or_a_maximum():
    sampler = walk(scale=1.0).anneal(mc.GeometricCooling(10, 1), 50).burn_in(0)
    for result, ax in ((sampler.run(1, rng=0), None), (sampler.maximize(rng=0), pyplot.gca())):
        hot, best = plot.annealing(result, ax=ax)
        history = result.info["annealing"]
        np.testing.assert_array_equal(hot.lines[0].get_ydata(), history["temperature"])
        np.testing.assert_array_equal(best.lines[0].get_ydata(), history["best"])


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda: plot.traces(X), "needs a Trace"),
        (lambda: plot.traces(mc.Trace(X[:, :0])), "no draws"),
        (lambda: plot.traces(CHAINS, "xx"), "Did you mean 'x'"),
        (lambda: plot.traces(CHAINS, [0, 1]), "takes names"),
        (lambda: plot.ranks(CHAINS, ax=3), "matplotlib axes"),
        (lambda: plot.pairs(CHAINS, limit=0), "1 or more"),
        (lambda: plot.marginals(mc.Trace(X * np.nan)), "finite"),
        (lambda: plot.path(CHAINS, chain=4), "0 to 3"),
        (lambda: plot.path(CHAINS, names="x[0]"), "two coordinates"),
        (lambda: plot.path(CHAINS, ["x[0]", "x[1]"]), "names="),
        (lambda: plot.path(CHAINS, batched(normal, mc.Real(3))), "two continuous"),
        (lambda: plot.running(CHAINS, []), "at least one"),
        (lambda: plot.running(WEIGHTED, chains=2), "Leave chains= out"),
        (lambda: plot.weights(CHAINS), "no log_weights"),
        (lambda: plot.annealing(CHAINS), "no record of annealing"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_figure(draw, words):
    with pytest.raises(mc.InputError, match=words):
        draw()
    assert not pyplot.get_fignums()


def test_without_matplotlib_the_error_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.marginals(CHAINS)


def test_a_legend_keeps_every_name_as_it_was_written():
    trace = mc.Trace({"_cons": X[..., 0], "$a_{ or b$": X[..., 1]})
    ax = plot.running(trace, "_cons")
    ax.axhline(0, label="the user's")
    plot.running(trace, {"_b": "_cons", "$a_{ or b$": "$a_{ or b$"}, ax=ax)
    ax.figure.canvas.draw()
    texts = [text.get_text() for text in ax.get_legend().get_texts()]
    assert texts == ["_cons", "_b", r"\$a_{ or b\$", "the user's"]


def test_an_angle_is_drawn_in_one_piece():
    trace = mc.Trace((0.1 * X) % 24, info={"periodic": {"x": (0, 24)}})
    for ax in plot.marginals(trace):
        assert np.ptp(ax.get_xlim()) < 2
    for line in plot.running(trace, chains=0).lines:
        assert np.ptp(line.get_ydata()) < 1
    target = mc.Density(lambda x: np.cos(x * np.pi / 12).sum() * 1e3, mc.Periodic(0, 24, 2))
    assert np.ptp(plot.path(trace, target).get_xlim()) < 2
