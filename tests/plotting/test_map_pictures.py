"""Maps are to scale and mark where they extrapolate, and pictures serve every kind of model."""

import functools
import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import tfp_stgp as stgp
from tfp_stgp import plotting
from tfp_stgp.plotting.extrapolation import far_from_samples

QUICK = {"progress": False, "max_steps": 2}


def drawn(function, *arguments, **options):
    return function(*arguments, ax=Figure().subplots(), **options)


def survey():
    """Samples along the diagonal of a box, whose other two corners are empty."""
    along, across, depth, noise = np.random.default_rng(0).uniform(-1, 1, (4, 80))
    x, y = 5e5 + 1000 * along + 300 * across, 6e6 + 2000 * along
    zinc = 300 * np.exp(1.5 * across + np.sin(3 * along) + 0.1 * noise)
    return pd.DataFrame({"x": x, "y": y, "depth": depth, "zinc": zinc})


@functools.cache
def soil():
    return stgp.fit_table(
        survey(), target="zinc", space=["x", "y"], likelihood="lognormal", **QUICK
    )


def network():
    """Two gases, of which the second is not read at the first station."""
    random = np.random.default_rng(0)
    day, station = (x.ravel() for x in np.indices((8, 6)))
    x, y = random.uniform(0, 9, (2, 6))[:, station]
    wave = np.sin(day / 2 + x / 5) + 0.1 * random.normal(size=(2, 48))
    table = pd.DataFrame({"day": day, "x": x, "y": y, "height": y % 2, "ozone": 50 + 9 * wave[0]})
    return table.assign(soot=np.where(station > 0, 1e3 - 200 * wave[1] + 90 * (y % 2), np.nan))


@functools.cache
def air():
    roles = {"time": "day", "target": ["ozone", "soot"], "space": ["x", "y"]}
    return stgp.fit_table(network(), **roles, covariates="height", likelihood="gaussian", **QUICK)


def is_hatched(ax, places):
    path = ax.collections[1].get_paths()[0]
    rings = [type(path)(ring).contains_points(places) for ring in path.to_polygons()]
    return np.sum(rings, 0) % 2 == 1


def test_a_metre_is_as_long_on_both_axes_and_the_samples_show_their_values():
    ax, table = drawn(plotting.mean_map, soil()), survey()
    ax.figure.savefig(io.BytesIO())
    origin, corner = ax.transData.transform([[5e5, 6e6], [5e5 + 100, 6e6 + 100]])
    assert (corner - origin)[0] == pytest.approx((corner - origin)[1])
    mesh, _, samples = ax.collections
    np.testing.assert_allclose(samples.get_offsets(), table[["x", "y"]])
    np.testing.assert_allclose(samples.to_rgba(samples.get_array()), mesh.to_rgba(table.zinc))


def test_a_mask_of_two_parts_leaves_the_cells_between_them_blank():
    shapely = pytest.importorskip("shapely")
    parts = [shapely.Point(5e5 + 500 * side, 6e6 + 1000 * side).buffer(300) for side in (-1, 1)]
    options = {"mask": shapely.MultiPolygon(parts), "resolution": 30}
    mesh, grid = drawn(plotting.mean_map, soil(), **options).collections[0], soil().grid(**options)
    corners, values = mesh.get_coordinates(), mesh.get_array()
    middles = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    np.testing.assert_allclose(middles[~values.mask], grid[["x", "y"]], rtol=1e-12)
    np.testing.assert_allclose(values.compressed(), grid["mean"])
    assert values.mask.all(1).any()


def test_a_map_that_must_be_stretched_says_so():
    ax = drawn(plotting.mean_map, soil(), bounds=(5e5, 5e5 + 500, 6e6, 6e6 + 10), resolution=4)
    assert ax.get_ylabel() == "y (not to scale)"


def test_far_cells_are_hatched_and_do_not_set_the_colours():
    ax, grid = drawn(plotting.mean_map, soil()), soil().grid()
    cells, mesh = grid[["x", "y"]].to_numpy(), ax.collections[0]
    distance = np.linalg.norm(cells[:, None] - survey()[["x", "y"]].to_numpy(), axis=2).min(1)
    hatched = is_hatched(ax, cells)
    assert 150 < distance[~hatched].max() < distance[hatched].min() < 400
    np.testing.assert_allclose(mesh.get_array().ravel(), grid["mean"])
    assert mesh.get_clim() == pytest.approx(tuple(grid["mean"][~hatched].agg(["min", "max"])))
    assert grid["mean"].max() > 2 * mesh.get_clim()[1]
    assert mesh.colorbar.extend in ("max", "both")


@pytest.mark.parametrize("layout", ["random", "lattice", "clusters", "tracks", "line", "pair"])
def test_the_space_among_samples_is_not_extrapolated_in_any_layout(layout):
    random = np.random.default_rng(0)
    lattice, cells = np.indices((11, 11)).reshape(2, -1).T / 10, random.uniform(0.1, 0.9, (999, 2))
    samples = {
        "random": random.random((300, 2)),
        "lattice": lattice,
        "clusters": np.repeat(lattice, 3, 0) + random.normal(0, 1e-3, (363, 2)),
        "tracks": np.indices((6, 301)).reshape(2, -1).T / [5, 300],
        "line": lattice[:11],
        "pair": np.array([[0.0, 0], [1, 1]]),
    }[layout]
    among = cells * [0, 1] if layout == "line" else cells
    assert far_from_samples(samples, among, False).mean() < 0.01
    assert far_from_samples(samples, cells + 3, False).all()


def test_longitudes_on_either_side_of_the_date_line_are_near():
    samples = np.random.default_rng(0).uniform([170, 50], [190, 60], (200, 2))
    samples[:, 0] = (samples[:, 0] + 180) % 360 - 180
    cells = np.array([[180, 55], [185, 55], [-175, 55], [0, 55], [200, 55]])
    assert far_from_samples(samples, cells, True).tolist() == [False] * 3 + [True] * 2


def test_a_covariate_far_outside_its_range_is_extrapolated():
    height = np.where(np.arange(16) == 6, 9.0, 1.0)
    options = {"bounds": (3, 6, 5, 8), "resolution": 4, "values": {"height": height}}
    ax, cells = drawn(plotting.mean_map, air(), **options), air().grid(**options)[::2]
    assert np.flatnonzero(is_hatched(ax, cells[["x", "y"]])).tolist() == [6]


def test_skewed_amounts_get_their_median_and_whatever_else_is_asked():
    options = {"resolution": 9, "quantiles": [0.9], "above": 500}
    axes = plotting.maps(soil(), axes=Figure(), **options)
    grid = soil().grid(**options | {"quantiles": [0.5, 0.9]})
    titles = ["Mean", "Median", "Standard deviation", "Chance above 500", "Quantile 0.9"]
    assert [ax.get_title("left") for ax in axes] == titles
    for ax, name in zip(axes, ["mean", "q0.5", "std", "p_above", "q0.9"], strict=True):
        np.testing.assert_allclose(ax.collections[0].get_array().ravel(), grid[name])
    assert axes[0].collections[0].get_clim() == axes[1].collections[0].get_clim()
    median = drawn(plotting.median_map, soil(), resolution=9).collections[0]
    np.testing.assert_allclose(median.get_array().ravel(), grid["q0.5"])


def test_a_model_without_time_has_every_picture_or_a_reason():
    figure = plotting.overview(soil(), resolution=9)
    figure.savefig(io.BytesIO())
    titles = [ax.get_title("left").split(",")[0] for ax in figure.axes]
    assert titles == ["Mean", "Median", "Standard deviation", "Variogram"]
    assert drawn(plotting.kernel, soil()).get_xlabel() == "distance in x"
    against = plotting.residuals(soil(), axes=Figure())[1].lines[0]
    np.testing.assert_allclose(against.get_xydata(), soil().residuals()[["mean", "z"]])
    for picture in (plotting.series, plotting.components):
        with pytest.raises(ValueError, match="runs along time, and this model is a map"):
            drawn(picture, soil())
    with pytest.raises(ValueError, match="`horizon` needs a model of time"):
        plotting.overview(soil(), horizon=3)


def test_the_overview_of_a_transect_runs_along_it():
    fitted = stgp.fit_table(survey(), target="zinc", space="x", **QUICK)
    profile, below = plotting.overview(fitted).axes
    x, mean = profile.lines[0].get_data()
    np.testing.assert_allclose(mean, fitted.predict(pd.DataFrame({"x": x}))["mean"])
    assert len(below.lines) == 1


@pytest.mark.parametrize(("target", "name"), [(None, "ozone"), ("soot", "soot")])
def test_each_picture_shows_the_chosen_target(target, name):
    fitted, own = air(), network().dropna(subset=name)
    options = {"resolution": 5, "values": {"height": 1}}
    mean, _, series = plotting.overview(fitted, target=target, **options).axes
    expected = fitted.grid(**options).query("target == @name")["mean"]
    np.testing.assert_allclose(mean.collections[0].get_array().ravel(), expected)
    assert set(mean.lines[0].get_xdata()) == set(own.x)
    assert mean.get_title("left") == "Mean, day 7, height 1"

    stations = own.groupby("x")[name].agg(["size", "mean"])
    busiest = stations[stations["size"] == stations["size"].max()].sort_values("mean")
    place = own[own.x == busiest.index[len(busiest) // 2]]
    line = place.iloc[[0] * 600][["x", "y", "height"]].assign(day=series.lines[0].get_xdata())
    expected = fitted.predict(line).query("target == @name")["mean"]
    np.testing.assert_allclose(series.lines[0].get_ydata(), expected)
    np.testing.assert_allclose(series.lines[1].get_ydata(), place[name])
    assert series.get_ylabel() == name

    z = fitted.residuals().query("target == @name")["z"]
    quantiles = plotting.residuals(fitted, target=target, axes=Figure())[0].lines[1]
    np.testing.assert_allclose(quantiles.get_ydata(), np.sort(z))
    X = fitted.inputs(own[:1])[[name == "ozone", name == "soot"]]
    variance = own[name].var(ddof=0) * fitted.model.kernel(X).numpy().item()
    total = drawn(plotting.kernel, fitted, target=target).lines[-1]
    assert total.get_ydata()[0] == pytest.approx(variance)
    scores = fitted.evaluate(network())
    curve = drawn(plotting.calibration, scores, target=target).lines[1]
    assert curve.get_label() == f"{len(own)} held-out rows"
    assert curve.get_ydata()[95] == pytest.approx(100 * scores.by_target["coverage"][name])


@pytest.mark.parametrize(("target", "name"), [(None, "ozone"), ("soot", "soot")])
def test_effects_and_components_are_those_of_the_chosen_target(target, name):
    fitted, own = air(), network().dropna(subset=name)
    (ax,) = plotting.effects(fitted, target=target, axes=Figure())
    height, effect = ax.lines[0].get_data()
    X = fitted.inputs(own.iloc[[0, 0]].assign(height=height[[0, -1]]))[int(name == "soot") :: 2]
    change = own[name].std(ddof=0) * np.diff(np.ravel(fitted.model.mean_function(X))).item()
    assert effect[-1] - effect[0] == pytest.approx(change)
    mean = drawn(plotting.series, fitted, target=target).lines[0]
    parts = drawn(plotting.components, fitted, target=target).lines
    total = sum(line.get_ydata() for line in parts if not line.get_label().startswith("_"))
    assert np.ptp(mean.get_ydata() - total) < 1e-6


def test_an_unknown_target_is_refused_with_the_known_ones():
    with pytest.raises(ValueError, match=r"one of \('ozone', 'soot'\), but it is 'dust'"):
        plotting.overview(air(), target="dust")
