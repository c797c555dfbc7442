"""The subcommands. Each is a function that takes the parsed arguments and writes its result."""

import contextlib
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import tfp_stgp as stgp
from tfp_stgp.files.reading.members import is_pattern
from tfp_stgp.files.reading.options import listed
from tfp_stgp.files.reading.table import Table
from tfp_stgp.files.writing import replace_file
from tfp_stgp.foundations.wording import counted
from tfp_stgp.tables.data.cells import beside, read_query_rows, read_rows
from tfp_stgp.tables.data.durations import future, period_length
from tfp_stgp.tables.data.roles import identify
from tfp_stgp.tables.data.varying import read_varying
from tfp_stgp.tables.families import family_named

from .arguments import reading_options
from .output import replace_netcdf, write_netcdf, write_parts, write_table
from .paths import GEOTIFF, PICTURES, is_netcdf
from .start import start_tensorflow


def _pick(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names}


def _start(options: Namespace) -> None:
    """Start TensorFlow, once the model and the file are known to exist."""
    for path in (x for name in ("model", "file", "mask") for x in listed(vars(options).get(name))):
        if path != "-" and not (Path(path).exists() or is_pattern(path)):
            raise FileNotFoundError(f"There is nothing at {path}.")
    start_tensorflow()


def _load(options: Namespace) -> Any:
    """Start TensorFlow, and return the saved model."""
    _start(options)
    model = stgp.load(options.model)
    if not isinstance(model, stgp.tables.TableModel):
        raise ValueError(f"{options.model} was not fitted to a table. Open it with stgp.load.")
    return model


def open_table(options: Namespace) -> tuple[Table, dict[str, Any]]:
    """Return the table to fit, and the columns for each role, as `fit_table` takes them."""
    roles = _pick(options, "time", "target", "space", "series", "covariates", "smooth")
    roles |= _pick(options, "exposure", "trials", "noise", "censored")
    wanted = [column for role in roles.values() for column in listed(role)]
    parts = {
        role: [name.strip() for name in roles[role].split(",") if name.strip()]
        for role in ("time", "target")
        if roles[role] is not None
    }
    wanted += [name for names in parts.values() for name in names if name != options.target]
    table = Table.of(options.file, wanted, **reading_options(options), needed=())
    # One column's name may hold a comma.
    roles |= {role: names for role, names in parts.items() if not table.has(roles[role])}
    return table, roles


def fit(options: Namespace) -> None:
    table, roles = open_table(options)
    # Whatever is wrong with the file or the options is found before the wait for TensorFlow.
    columns = identify(table, **roles, geographic=options.geographic, crs=options.crs)
    rows = read_rows(table, columns, family_named(options.likelihood))
    for period in options.period:
        period_length(period, columns.dated, columns.durations)
    read_varying(options.varying, columns, options.holidays is not None)
    if options.horizon:
        columns.require_time("A forecast")
        future(columns.times(rows.inputs[:, 0]), options.horizon, None)
    start_tensorflow()
    from tfp_stgp.persistence.saving import require_replaceable

    require_replaceable(options.out)
    passed: tuple[str, ...] = "likelihood", "period", "units", "geographic", "clock", "max_steps"
    passed += "trend", "holidays", "varying", "crs"
    passed += "method", "pseudo_points", "neighbours"
    model = stgp.fit_table(table, **roles, **_pick(options, *passed), progress=not options.quiet)
    stgp.save(model, options.out)
    print(model.summary(), file=sys.stderr if options.horizon else sys.stdout)
    if options.plot:
        replace_file(options.plot, stgp.plotting.overview(model, horizon=options.horizon).savefig)
    if options.horizon:
        write_table(model.forecast(options.horizon), None)


def _write_rows(model: Any, rows: Any, options: Namespace) -> None:
    """Write predictions as NetCDF or as CSV, as the ending of `--out` asks."""
    from tfp_stgp.tables.predict.netcdf_output import rows_to_xarray

    if is_netcdf(options.out):
        write_netcdf(rows_to_xarray(model, rows, options.level), options.out)
    else:
        write_table(rows, options.out)


def predict(options: Namespace) -> None:
    model = _load(options)
    columns = model.scaling.columns
    table = columns.open(options.file, **reading_options(options))
    rows = model.predict(table, **_pick(options, "level", "above", "quantiles"))
    if is_netcdf(options.out) and table.labels.georeference and len(columns.space) > 1:
        # The file will state the model's CRS, so its coordinates must be in that.
        for name in filter(table.has, columns.map_axes):
            rows[name] = table.numbers(name).repeat(len(rows) // len(table))
    _write_rows(model, rows, options)


def forecast(options: Namespace) -> None:
    model = _load(options)
    columns, places = model.scaling.columns, options.places
    if is_netcdf(options.out) and places is None and len(columns.space) > 1:
        times = columns.times(model.sampling_design.future(options.horizon, options.step)).shown()
        maps = model.to_xarray(times, **_pick(options, "resolution", "level", "above", "quantiles"))
        return write_netcdf(maps, options.out)
    if places is not None:
        reading = {"missing": columns.missing} | reading_options(options)
        places = Table.of(places, columns.input_columns[1:], **reading)
    passed = _pick(options, "horizon", "step", "level", "above", "quantiles")
    _write_rows(model, model.forecast(places=places, **passed), options)


def write_map(options: Namespace) -> None:
    model, path = _load(options), options.out
    from tfp_stgp.tables.data.grids import MapGrid
    from tfp_stgp.tables.predict.maps import Map
    from tfp_stgp.tables.predict.netcdf_output import write_in_tiles

    cells = _pick(options, "resolution", "bounds", "values", "mask")
    results = _pick(options, "level", "above", "quantiles")
    if path.suffix.lower() in PICTURES:
        from matplotlib.figure import Figure

        chosen = _pick(options, "time", "horizon", "target")
        stgp.plotting.maps(model, axes=(figure := Figure()), **chosen, **cells, **results)
        return replace_file(path, figure.savefig)
    if options.target:
        raise ValueError(f"--target is for a picture, and {path} holds them all. Leave it out.")
    grid = MapGrid.of(model.sampling_design, **cells).at(options.time, options.horizon)
    predicted, progress = Map(model, grid, **results), not options.quiet
    if path.suffix.lower() in GEOTIFF:
        predicted.write_geotiff(path, progress)
    elif is_netcdf(path):
        replace_netcdf(path, lambda draft: write_in_tiles(draft, predicted, progress))
    else:
        write_parts(map(predicted.frame, predicted.tiles(progress, whole_rows=True)), path)


def aggregate(options: Namespace) -> None:
    passed = _pick(options, "by", "weights", "how", "level") | reading_options(options)
    write_table(_load(options).aggregate(options.file, **passed), options.out)


def sample(options: Namespace) -> None:
    model = _load(options)
    schema = model.scaling.columns
    table = schema.open(options.file, **reading_options(options))
    draws = model.sample(table, options.num_samples, seed=options.seed)
    columns = {f"sample_{1 + i}": values for i, values in enumerate(draws)}
    rows = read_query_rows(table, schema, "the row has no draws").frame(table, schema)
    write_table(beside(rows, columns), options.out)


def parameters(options: Namespace) -> None:
    write_table(_load(options).parameters(options.level).reset_index(), options.out)


def residuals(options: Namespace) -> None:
    write_table(_load(options).residuals(), options.out)


def components(options: Namespace) -> None:
    parts = _load(options).components(options.file, **reading_options(options))
    write_table(parts.reset_index(allow_duplicates=True), options.out)


def update(options: Namespace) -> None:
    _start(options)
    from tfp_stgp.persistence.folders import local
    from tfp_stgp.persistence.saving import locked_for_editing

    folder = options.out or options.model
    waiting = f"Waiting for another process to finish writing {folder}."
    with contextlib.ExitStack() as stack:
        if local(folder) == local(options.model):  # A save meanwhile would be overwritten.
            stack.enter_context(locked_for_editing(folder, lambda: print(waiting, file=sys.stderr)))
        model = _load(options)
        updated = model.update(options.file, **reading_options(options))
        stgp.save(updated, folder)
    before, after = len(model.rows.values), len(updated.rows.values)
    print(f"Added {counted(after - before, 'row')}. The model in {folder} has {after:,}.")


def evaluate(options: Namespace) -> None:
    passed = _pick(options, "holdout", "fraction", "folds", "horizon", "seed", "refit", "level")
    passed |= reading_options(options)
    model = _load(options)
    if options.by == "series" and not model.scaling.columns.series:
        raise ValueError("The model has no series. Fit it with --series, or leave out --by.")
    if options.by == "target" and not model.scaling.columns.targets:
        raise ValueError("The model has one target. Fit it with several, or leave out --by.")
    scores = model.evaluate(options.file, progress=not options.quiet, **passed)
    if not options.by:
        return print(scores)
    if (table := getattr(scores, f"by_{options.by}")) is None:
        needs = {
            "horizon": "forecasts. Give --horizon, or later rows",
            "series": "named. Name them",
        }
        raise ValueError(f"The scored rows are not {needs[options.by]}, or leave out --by.")
    write_table(table.reset_index(), None)


def plot(options: Namespace) -> None:
    model = _load(options)
    if options.part:
        if options.part not in model.parts:
            raise ValueError("The model is not a hurdle, so it has no parts. Leave out --part.")
        model = model.parts[options.part]
    if is_netcdf(options.out):
        time = options.time
        if options.horizon and not time:
            time = model.scaling.columns.times(model.sampling_design.end(options.horizon)).shown()
        return write_netcdf(model.to_xarray(time, options.resolution), options.out)
    from matplotlib.figure import Figure

    from tfp_stgp.plotting.over_time import draws_several

    draw, time, place, horizon = stgp.plotting, options.time, options.place, options.horizon
    if names := options.series:
        if not model.scaling.columns.series:
            raise ValueError("The model has no series. Fit it with --series, or give --place.")
        place = names[0] if len(names) == 1 else names
    kind, target = options.kind, options.target
    if kind == "overview":
        figure = draw.overview(model, time, place, horizon=horizon, target=target)
    elif kind == "series" and draws_several(model.sampling_design, place):
        draw.series(model, place, horizon=horizon, target=target, ax=(figure := Figure()))
    elif kind in ("effects", "residuals"):
        getattr(draw, kind)(model, target=target, axes=(figure := Figure()))
    else:
        figure = Figure(figsize=(8, 7 if kind == "components" else 4.5), layout="constrained")
        ax = figure.subplots()
        if kind in ("series", "components"):
            getattr(draw, kind)(model, place, horizon=horizon, target=target, ax=ax)
        elif kind in ("mean", "median", "uncertainty"):
            getattr(draw, f"{kind}_map")(model, time, horizon=horizon, target=target, ax=ax)
        elif kind in ("kernel", "variogram"):
            getattr(draw, kind)(model, target=target, ax=ax)
        elif kind == "calibration":
            draw.calibration(model.evaluate(), target=target, ax=ax)
        else:
            draw.training(model, ax=ax)
    replace_file(options.out, figure.savefig)


def export(options: Namespace) -> None:
    model = _load(options)
    stgp.export(model, options.out, level=options.level)
    columns = model.scaling.columns
    unit = " Time is in Unix seconds." if columns.dated else ""
    print(f"The columns of X are {columns.inputs[not columns.has_time :]}.{unit}")
    print("The signature predict takes the columns that assets.extra/predict.json lists.")


def demo(options: Namespace) -> None:
    start_tensorflow()
    from tfp_stgp.datasets import sea_stations

    from .demo import run

    picture, table = options.out / "demo.png", options.out / "stations.csv"
    replace_file(picture, run().savefig)
    replace_file(table, lambda path: sea_stations().to_csv(path, index=False, float_format="%.6g"))
    print(f"\nSaved {picture}, and the readings that were fitted as {table}")
