"""The command's arguments. Nothing here is slow to import."""

import argparse
import math
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from tfp_stgp import __version__
from tfp_stgp.files.reading.options import DATE_ORDERS, WEEK_SYSTEMS, Options
from tfp_stgp.tables.options import AUTO, CLOCKS, HOLDOUTS, LIKELIHOODS, METHODS

from .paths import CSV, GEOTIFF, NETCDF, PICTURES, output_file, output_folder

_PICTURES = "overview series components mean uncertainty kernel training calibration"
_PICTURES += " effects residuals median variogram"
_COMMANDS = {
    "inspect": "describe a table's columns, times and places, and suggest a command to fit it",
    "fit": "fit a model to a table, save it, and print its summary",
    "predict": "write a table's rows with mean, std, lower and upper, as CSV",
    "forecast": "predict past the last time, at every place, as CSV",
    "map": "predict on a grid, and write it as GeoTIFF, NetCDF, CSV or a picture",
    "aggregate": "total or average a table's cells, with an interval, as CSV",
    "sample": "write a table's rows with joint draws of their expected values, as CSV",
    "parameters": "write the coefficients and parameters with their intervals, as CSV",
    "residuals": "write the fitted rows, each predicted from all the others, as CSV",
    "components": "write the trend, seasons, holidays and other parts of each row, as CSV",
    "evaluate": "score predictions of another table, or of held-out rows",
    "update": "add rows to a model, without fitting it again",
    "plot": "draw a model",
    "export": "write a TensorFlow SavedModel for serving",
    "demo": "map Pacific sea temperatures from a few points, score the map and draw it",
}
_SOURCES = (
    "a CSV, TSV, xlsx, Parquet, Feather, NetCDF or GIS file; several files, a glob, a folder or a "
    "zip, which are read as one table; or - for standard input"
)
_EPILOG = (
    "Exit codes: 0 success, 2 a mistake in the arguments, 3 a file or model that cannot be used, "
    "4 a numerical failure, 130 Ctrl-C."
)


def _checked(convert: Callable[[str], Any], test: Callable[[Any], bool], words: str) -> Any:
    """Return a type for argparse that converts and tests a value. `words` say what is valid."""

    def read(text: str) -> Any:
        try:
            if test(value := convert(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {words}")

    return read


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


_count = _checked(int, lambda x: x >= 0, "a whole number from 0 up")
_share = _checked(float, lambda x: 0 < x < 1, "a number between 0 and 1, such as 0.9")
_positive = _checked(int, lambda x: x > 0, "a whole number from 1 up")
_number = _checked(float, math.isfinite, "a number")
_shares = _checked(
    lambda x: list(map(float, _names(x))),
    lambda x: bool(x) and all(0 < share < 1 for share in x),
    "a list of numbers between 0 and 1, such as 0.5,0.9",
)
_numbers = _checked(
    lambda x: list(map(float, _names(x))), bool, "a list of numbers, such as 7.5,51"
)
_bounds = _checked(
    lambda x: list(map(float, _names(x))),
    lambda x: len(x) == 4 and all(map(math.isfinite, x)),
    "four numbers: west,east,south,north",
)
_side = _checked(int, lambda x: x > 1, "a whole number from 2 up")


def _reading_option(name: str) -> Callable[[str], str]:
    """Return a type for argparse that checks an option as the reader will."""

    def read(text: str) -> str:
        try:
            given: dict[str, Any] = {name: text}
            Options(**given)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from error
        return text

    return read


class _Files(argparse.Action):
    """Keeps one path as it is, and several, as a shell expands a glob, as a list."""

    def __call__(self, _: Any, options: Any, paths: Any, flag: Any = None) -> None:
        if "-" in paths and len(paths) > 1:
            raise argparse.ArgumentError(self, "give either - for standard input, or paths")
        options.file = list(paths) if len(paths) > 1 else next(iter(paths), None)


def _add_file(add_argument: Callable[..., Any], words: str, is_required: bool = True) -> None:
    count: dict[str, Any] = {"nargs": "+"} if is_required else {"nargs": "*", "default": ()}
    add_argument("file", action=_Files, help=words, **count)


class _Where(argparse.Action):
    """Collects COLUMN=VALUE flags as a dictionary of each column's values."""

    def __call__(self, _: Any, options: Any, text: Any, flag: Any = None) -> None:
        column, equals, value = text.partition("=")
        if not (column and equals):
            raise argparse.ArgumentError(self, f"{text!r} is not COLUMN=VALUE")
        options.where = options.where or {}
        options.where.setdefault(column.strip(), []).append(value.strip())


class _Varying(argparse.Action):
    """Collects WHAT=WITH pairs as the dictionary that `fit_table` takes for `varying`."""

    def __call__(self, _: Any, options: Any, text: Any, flag: Any = None) -> None:
        options.varying = options.varying or {}
        for pair in _names(text):
            what, _, with_what = (part.strip() for part in pair.rpartition("="))
            if not (what and with_what):
                raise argparse.ArgumentError(self, f"{pair!r} is not WHAT=WITH, as workday=1d is")
            options.varying.setdefault(what, []).append(with_what)


class _Values(argparse.Action):
    """Collects COLUMN=VALUE pairs as a dictionary of a map's other inputs."""

    def __call__(self, _: Any, options: Any, text: Any, flag: Any = None) -> None:
        options.values = options.values or {}
        for pair in re.split(r",(?=[^,=]+=)", text):  # A group's name may hold a comma.
            name, _, value = (part.strip() for part in pair.partition("="))
            if not (name and value):
                raise argparse.ArgumentError(self, f"{pair!r} is not COLUMN=VALUE or COLUMN=RASTER")
            options.values[name] = value


def _trend(text: str) -> bool | str:
    meanings: dict[str, bool | str] = {AUTO: AUTO, "true": True, "false": False, "local": "local"}
    if text.lower() not in meanings:
        raise argparse.ArgumentTypeError(f"{text!r} is not auto, true, false or local")
    return meanings[text.lower()]


def _add_reading(command: argparse.ArgumentParser) -> None:
    """Add the flags that match the options of `read_table`."""
    add = command.add_argument_group("reshaping the table").add_argument
    words = "columns to stack into one called value, such as Jan:Dec or A,B,C"
    add("--wide", type=_names, action="extend", metavar="COL:COL", help=words)
    add("--where", action=_Where, metavar="COL=VALUE", help="keep only these rows; repeatable")
    add("--stations", metavar="FILE", help="a table of the stations' coordinates")
    group = command.add_argument_group("reading the file", "needed only where it is unclear")
    add, words = group.add_argument, "means no value, as -999 may; repeatable"
    add("--missing", action="append", metavar="CODE", help=words)
    add("--date-order", choices=DATE_ORDERS, help="of dates such as 01/02/2020")
    add("--weeks", choices=WEEK_SYSTEMS, help="numbered weeks start on Monday (iso) or Sunday")
    for name, metavar, words in (
        (
            "time_format",
            "FORMAT",
            "'number', 'unix', 'unix-ms', 'excel', or a pattern like '%%Y-%%j'",
        ),
        ("timezone", "ZONE", "of times that have none, such as Europe/Berlin or -04:00"),
        ("decimal", "MARK", "'.' or ','"),
        ("separator", "CHAR", "one character, 'tab' or 'space'"),
        ("encoding", "NAME", "such as cp1251"),
        ("sheet", "NAME", "of a workbook, by name or number; a file in a zip; or a layer"),
    ):
        add(f"--{name.replace('_', '-')}", type=_reading_option(name), metavar=metavar, help=words)


def _add_fit(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument
    many: dict[str, Any] = {"type": _names, "action": "extend", "default": []}
    _add_file(add, _SOURCES)
    words = "dates or numbers, or their parts, as in date,hour; COL is a name, or a position from 1"
    add("--time", metavar="COL", help=f"{words}. Leave it out for a map at one time")
    add("--target", required=True, metavar="COL,...", help="what to predict: one or several")
    add(
        "--out", required=True, type=output_folder, metavar="MODEL", help="the folder to save it in"
    )
    add("--space", metavar="COL,COL", help="coordinates, such as lon,lat", **many)
    add("--series", metavar="COL,...", help="names each row's series, or its station", **many)
    add("--covariates", metavar="COL,...", help="numbers get a slope, and text gets groups", **many)
    add("--smooth", metavar="COL,...", help="covariates whose effect is a curve", **many)
    add("--likelihood", choices=(AUTO, *LIKELIHOODS), default=AUTO, help="default: %(default)s")
    add("--period", metavar="LENGTH", help="of a season, such as 1y or 1d,1w", **many)
    words = "a straight line over time, which if local differs by place; by default the data decide"
    add("--trend", type=_trend, default=AUTO, metavar="{auto,true,false,local}", help=words)
    words = "such as US or DE-BY, or a file with the columns date and name"
    add("--holidays", metavar="CODE", help=words)
    words = "such as workday=1d,1d=1y,price=time,depth=space"
    add("--varying", action=_Varying, metavar="WHAT=WITH,...", help=words)
    add("--exposure", metavar="COL", help="multiplies the expected count or amount")
    add("--trials", metavar="COL", help="of a binomial, whose successes are the target")
    add("--noise", metavar="COL", help="each row's known standard deviation")
    words = "holds < or > where the target is a limit; cells such as <0.5 need no flag"
    add("--censored", metavar="COL,...", help=words, **many)
    add("--units", help="of the target, for the summary and pictures")
    kind = fit.add_mutually_exclusive_group().add_argument
    words = "--space is longitude,latitude, whatever the names"
    kind("--geographic", action="store_true", default=None, help=words)
    kind("--planar", action="store_false", dest="geographic", help="--space is not degrees")
    add("--crs", help="of --space, such as EPSG:28992; by default, the file's own")
    add("--clock", choices=CLOCKS, default="auto", help="that a daily season follows")
    add("--method", choices=METHODS, default="auto", help="by default the size decides")
    add("--pseudo-points", type=_count, metavar="M", help="how many; 0 is exact")
    add("--neighbours", type=_count, metavar="M", help="how many (default: 30)")
    add("--max-steps", type=_count, metavar="N", help="of each fit; by default, until it converges")
    add("--horizon", metavar="LENGTH", help="also print a forecast this far, such as 30d")
    add(
        "--plot",
        type=output_file(PICTURES),
        metavar="PICTURE",
        help="also draw the series and maps",
    )


def _add_map(command: argparse.ArgumentParser) -> None:
    command.set_defaults(function="write_map")
    add, endings = command.add_argument, GEOTIFF + NETCDF + CSV + PICTURES
    words = "map.tif, map.nc, map.csv or map.png"
    add("--out", required=True, type=output_file(endings), metavar="FILE", help=words)
    add("--time", help="of the map (default: the last)")
    add("--horizon", metavar="LENGTH", help="map the end of this forecast, such as 30d")
    add("--resolution", type=_side, default=50, metavar="N", help="cells a side (default: 50)")
    words = "the centres of the outer cells (default: round the data)"
    add("--bounds", type=_bounds, metavar="WEST,EAST,SOUTH,NORTH", help=words)
    words = "of another input: a number, a group or a raster's file; repeatable"
    add("--values", action=_Values, metavar="COL=VALUE", help=words)
    add("--mask", metavar="FILE", help="polygons to keep: GeoJSON, a GeoPackage or a shapefile")


def _add_analyses(commands: Mapping[str, argparse.ArgumentParser]) -> None:
    for name in ("aggregate", "sample"):
        _add_file(commands[name].add_argument, "cells, with the model's columns but the target")
    add = commands["aggregate"].add_argument
    words = "a row for each group of these, such as year"
    add("--by", type=_names, action="extend", metavar="COL,...", help=words)
    add("--weights", metavar="COL", help="a column, or one number such as a cell's area")
    add("--how", choices=("sum", "mean"), default="sum", help="default: %(default)s")
    add = commands["sample"].add_argument
    add("--num-samples", type=_positive, default=100, metavar="N", help="default: %(default)s")
    add("--seed", type=_count, default=0, help="default: %(default)s")
    add = commands["update"].add_argument
    _add_file(add, "more rows, with their target")
    add("--out", type=output_folder, metavar="MODEL", help="default: the same folder")
    words = "a table with the model's columns (default: the fitted rows)"
    _add_file(commands["components"].add_argument, words, is_required=False)
    for name in ("aggregate", "sample", "residuals", "parameters", "components"):
        words = "default: standard output"
        commands[name].add_argument("--out", type=output_file(CSV), metavar="FILE", help=words)


class _Parser(argparse.ArgumentParser):
    """A parser that takes no abbreviated flags, and takes negative numbers as values."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        # So that -9.9e30 and -81.4,39.3 are values too.
        self._negative_number_matcher = re.compile(r"-\.?\d")


def parser() -> argparse.ArgumentParser:
    """Return the parser of the command and all its subcommands."""
    root = _Parser(
        prog="tfp-stgp",
        description="Gaussian processes over time and space-time, in linear time.",
        epilog=_EPILOG,
    )
    root.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = root.add_subparsers(dest="command", required=True)
    commands = {
        name: subparsers.add_parser(name, help=words, description=words, epilog=_EPILOG)
        for name, words in _COMMANDS.items()
    }

    def named(names: str) -> list[Any]:
        return [commands[name] for name in names.split()]

    fit, predict, forecast, evaluate, plot, export, demo = named(
        "fit predict forecast evaluate plot export demo"
    )
    for command in commands.values():
        if command not in (commands["inspect"], fit, demo):
            command.add_argument("model", type=Path, help="the folder that `fit` wrote")
    _add_file(commands["inspect"].add_argument, _SOURCES)
    _add_fit(fit)
    _add_map(commands["map"])
    _add_analyses(commands)
    _add_file(predict.add_argument, "a table with the model's columns, but for the target")

    add = forecast.add_argument
    add("--horizon", required=True, metavar="LENGTH", help="such as 30d, 6mo or 2y")
    words = "such as 6h, or MS for month starts (default: the usual gap)"
    add("--step", metavar="LENGTH", help=words)
    add("--places", metavar="FILE", help="a table of other places")

    add, either = evaluate.add_argument, evaluate.add_mutually_exclusive_group().add_argument
    _add_file(either, "a table that the model has not seen", is_required=False)
    either("--holdout", choices=HOLDOUTS, help="fit again without some of these (default: rows)")
    add("--fraction", type=_share, default=0.1, help="to hold out (default: 0.1)")
    add("--folds", type=_count, metavar="K", help="cross-validate, or roll K origins forward")
    add("--horizon", metavar="LENGTH", help="that each origin forecasts, such as 4w")
    add("--by", choices=("horizon", "series", "target"), help="write the scores of each, as CSV")
    add("--seed", type=_count, default=0, help="of the random choice (default: 0)")
    add("--no-refit", action="store_false", dest="refit", help="keep the parameters")

    add = plot.add_argument
    words = "map.png, or maps.nc"
    add("--out", required=True, type=output_file(PICTURES + NETCDF), metavar="FILE", help=words)
    add("--kind", choices=_PICTURES.split(), default="overview", help="default: %(default)s")
    add("--part", choices=("presence", "size"), help="draw only this part of a hurdle")
    add("--time", help="of the maps (default: the last)")
    either = plot.add_mutually_exclusive_group().add_argument
    either("--place", type=_numbers, metavar="X,Y", help="of the series (default: the busiest)")
    words = "a series or station to draw, with commas between its columns; repeatable"
    either("--series", action="append", metavar="NAME", help=words)
    add("--horizon", metavar="LENGTH", help="how far to forecast")

    add = export.add_argument
    add("--out", required=True, type=output_folder, metavar="DIR", help="such as served/1")
    words = "where demo.png and stations.csv go (default: %(default)s)"
    demo.add_argument("--out", type=output_folder, default="demo-output", metavar="DIR", help=words)
    for command in (predict, forecast):
        words = "CSV, or NetCDF if it ends in .nc (default: standard output)"
        command.add_argument("--out", type=output_file(CSV + NETCDF), metavar="FILE", help=words)
    for command in named("plot map"):
        words = "which of several targets a picture shows (default: the first)"
        command.add_argument("--target", metavar="COL", help=words)
    for command in named("predict forecast map"):
        words = "also write p_above, the chance that a new observation exceeds this"
        command.add_argument("--above", type=_number, metavar="LIMIT", help=words)
        words = "also write these, such as 0.5,0.9, as the columns q0.5 and q0.9"
        command.add_argument("--quantiles", type=_shares, default=(), metavar="Q,...", help=words)
    for command in (forecast, plot):
        words = "points on each side of the maps in a .nc file (default: 50)"
        command.add_argument("--resolution", type=_count, default=50, metavar="N", help=words)
    for command in named("predict forecast map evaluate aggregate parameters export"):
        words = "of the intervals (default: 0.95)"
        command.add_argument("--level", type=_share, default=0.95, help=words)
    for command in named("fit evaluate map"):
        command.add_argument("--quiet", action="store_true", help="show no progress")
    for command in named(
        "inspect fit predict forecast evaluate aggregate sample update components"
    ):
        _add_reading(command)
    for command in commands.values():
        words = "neither read nor write compiled code in your cache folder"
        command.add_argument("--no-cache", action="store_false", dest="cache", help=words)
    return root


def reading_options(parsed: argparse.Namespace) -> dict[str, Any]:
    """Return the options of `read_table` that the user gave."""
    given = {name: getattr(parsed, name) for name in Options.names()}
    return {name: value for name, value in given.items() if value is not None}
