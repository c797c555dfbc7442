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
    "COL is a column's name, or its position from 1. "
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
    words = "stack these columns into one called value, as in Jan:Dec or A,B,C"
    add("--wide", type=_names, action="extend", metavar="COL:COL", help=words)
    add(
        "--where",
        action=_Where,
        metavar="COL=VALUE",
        help="keep only the rows that hold this value; may be repeated",
    )
    add(
        "--stations",
        metavar="FILE",
        help="a table of the stations' coordinates, joined by their codes",
    )
    group = command.add_argument_group(
        "reading the file", "These are needed only where the file leaves something unclear."
    )
    add, words = (
        group.add_argument,
        "a code that stands for no value, such as -999; may be repeated",
    )
    add("--missing", action="append", metavar="CODE", help=words)
    add(
        "--date-order",
        choices=DATE_ORDERS,
        help="the order of day, month and year in dates such as 01/02/2020",
    )
    add(
        "--weeks",
        choices=WEEK_SYSTEMS,
        help="whether numbered weeks start on Monday (iso) or on Sunday (cdc)",
    )
    for name, metavar, words in (
        (
            "time_format",
            "FORMAT",
            "how times are written: number, unix, unix-ms, excel, or a pattern such as %%Y-%%j",
        ),
        ("timezone", "ZONE", "the zone of times that state none, such as Europe/Berlin or -04:00"),
        ("decimal", "MARK", "the decimal mark, which is '.' or ','"),
        ("separator", "CHAR", "what separates the cells: one character, 'tab' or 'space'"),
        ("encoding", "NAME", "the text's encoding, such as cp1251"),
        ("sheet", "NAME", "a workbook's sheet (name or number), files in a zip, or a GIS layer"),
    ):
        add(f"--{name.replace('_', '-')}", type=_reading_option(name), metavar=metavar, help=words)


def _add_fit(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument
    many: dict[str, Any] = {"type": _names, "action": "extend", "default": []}
    _add_file(add, _SOURCES)
    words = "the column of dates or numbers, or the columns of their parts, as in date,hour"
    add("--time", metavar="COL", help=f"{words}. Leave it out for a map at one time")
    add("--target", required=True, metavar="COL,...", help="the column or columns to predict")
    add(
        "--out",
        required=True,
        type=output_folder,
        metavar="MODEL",
        help="the folder to save the model in",
    )
    add("--space", metavar="COL,COL", help="the columns of coordinates, such as lon,lat", **many)
    add(
        "--series",
        metavar="COL,...",
        help="the columns that name each row's series or station",
        **many,
    )
    add(
        "--covariates",
        metavar="COL,...",
        help="other inputs: numbers get a slope, and text gets a level for each label",
        **many,
    )
    add("--smooth", metavar="COL,...", help="covariates whose effect is a curve", **many)
    add(
        "--likelihood",
        choices=(AUTO, *LIKELIHOODS),
        default=AUTO,
        help="the distribution of the readings (default: %(default)s)",
    )
    add("--period", metavar="LENGTH", help="the length of each season, such as 1y or 1d,1w", **many)
    words = "whether to fit a straight line over time; a local one differs by place (default: auto)"
    add("--trend", type=_trend, default=AUTO, metavar="{auto,true,false,local}", help=words)
    words = "a code for holidays, such as US or DE-BY, or a file with the columns date and name"
    add("--holidays", metavar="CODE", help=words)
    words = "let an effect vary with a season, time or space, as in workday=1d,depth=space"
    add("--varying", action=_Varying, metavar="WHAT=WITH,...", help=words)
    add("--exposure", metavar="COL", help="a column that multiplies the expected count or amount")
    add(
        "--trials",
        metavar="COL",
        help="the column of a binomial's trials; the target counts successes",
    )
    add("--noise", metavar="COL", help="a column of each row's known standard deviation")
    words = "a column that holds < or > where the target is a limit; cells such as <0.5 need none"
    add("--censored", metavar="COL,...", help=words, **many)
    add("--units", help="the target's units, for the summary and pictures")
    kind = fit.add_mutually_exclusive_group().add_argument
    words = "take --space for longitude and latitude, whatever its columns are called"
    kind("--geographic", action="store_true", default=None, help=words)
    kind(
        "--planar",
        action="store_false",
        dest="geographic",
        help="take --space for a plane, and not for degrees",
    )
    add("--crs", help="the coordinate system of --space, such as EPSG:28992 (default: the file's)")
    add(
        "--clock",
        choices=CLOCKS,
        default="auto",
        help="the clock that a daily or weekly season follows",
    )
    add(
        "--method",
        choices=METHODS,
        default="auto",
        help="the method of inference; by default the data's size decides",
    )
    add("--pseudo-points", type=_count, metavar="M", help="the number of pseudo-points; 0 is exact")
    add("--neighbours", type=_count, metavar="M", help="the number of neighbours (default: 30)")
    add(
        "--max-steps",
        type=_count,
        metavar="N",
        help="the most steps of each fit (default: until it converges)",
    )
    add("--horizon", metavar="LENGTH", help="also print a forecast this far ahead, such as 30d")
    add(
        "--plot",
        type=output_file(PICTURES),
        metavar="PICTURE",
        help="also draw the series and maps",
    )


def _add_map(command: argparse.ArgumentParser) -> None:
    command.set_defaults(function="write_map")
    add, endings = command.add_argument, GEOTIFF + NETCDF + CSV + PICTURES
    words = "the file to write, such as map.tif, map.nc, map.csv or map.png"
    add("--out", required=True, type=output_file(endings), metavar="FILE", help=words)
    add("--time", help="the time to map (default: the last)")
    add("--horizon", metavar="LENGTH", help="map the time this far past the last, such as 30d")
    add(
        "--resolution",
        type=_side,
        default=50,
        metavar="N",
        help="the number of cells on each side (default: 50)",
    )
    words = "the centres of the outermost cells (default: a box round the data)"
    add("--bounds", type=_bounds, metavar="WEST,EAST,SOUTH,NORTH", help=words)
    words = "the value of another input: a number, a label or a raster's file; may be repeated"
    add("--values", action=_Values, metavar="COL=VALUE", help=words)
    add(
        "--mask",
        metavar="FILE",
        help="map only within these polygons: GeoJSON, a GeoPackage or a shapefile",
    )


def _add_analyses(commands: Mapping[str, argparse.ArgumentParser]) -> None:
    for name in ("aggregate", "sample"):
        _add_file(commands[name].add_argument, "a table of cells, with the model's input columns")
    add = commands["aggregate"].add_argument
    words = "write a row for each group of these columns, such as year"
    add("--by", type=_names, action="extend", metavar="COL,...", help=words)
    add("--weights", metavar="COL", help="a column of weights, or one number such as a cell's area")
    add(
        "--how",
        choices=("sum", "mean"),
        default="sum",
        help="whether to total or average (default: %(default)s)",
    )
    add = commands["sample"].add_argument
    add(
        "--num-samples",
        type=_positive,
        default=100,
        metavar="N",
        help="the number of draws (default: %(default)s)",
    )
    add("--seed", type=_count, default=0, help="the seed of the draws (default: %(default)s)")
    add = commands["update"].add_argument
    _add_file(add, "a table of more rows, with their target")
    add(
        "--out",
        type=output_folder,
        metavar="MODEL",
        help="the folder to save it in (default: the same one)",
    )
    words = "a table with the model's columns (default: the fitted rows)"
    _add_file(commands["components"].add_argument, words, is_required=False)
    for name in ("aggregate", "sample", "residuals", "parameters", "components"):
        words = "the CSV file to write (default: standard output)"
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
    _add_file(predict.add_argument, "a table with the model's input columns")

    add = forecast.add_argument
    add("--horizon", required=True, metavar="LENGTH", help="how far ahead, such as 30d, 6mo or 2y")
    words = "the gap between forecasts, such as 6h, or MS for month starts (default: the data's)"
    add("--step", metavar="LENGTH", help=words)
    add("--places", metavar="FILE", help="a table of places to forecast (default: the fitted ones)")

    add, either = evaluate.add_argument, evaluate.add_mutually_exclusive_group().add_argument
    _add_file(either, "a table that the model has not seen", is_required=False)
    either(
        "--holdout",
        choices=HOLDOUTS,
        help="what to hold out when no table is given (default: rows)",
    )
    add("--fraction", type=_share, default=0.1, help="the share to hold out (default: 0.1)")
    add(
        "--folds",
        type=_count,
        metavar="K",
        help="cross-validate in K folds, or forecast from K origins",
    )
    add("--horizon", metavar="LENGTH", help="how far ahead each origin forecasts, such as 4w")
    add(
        "--by",
        choices=("horizon", "series", "target"),
        help="write the scores of each of these apart, as CSV",
    )
    add(
        "--seed",
        type=_count,
        default=0,
        help="the seed that chooses the held-out rows (default: 0)",
    )
    add(
        "--no-refit",
        action="store_false",
        dest="refit",
        help="keep the kernel's parameters, and do not fit them again",
    )

    add = plot.add_argument
    words = "the file to write, such as map.png or maps.nc"
    add("--out", required=True, type=output_file(PICTURES + NETCDF), metavar="FILE", help=words)
    add(
        "--kind",
        choices=_PICTURES.split(),
        default="overview",
        help="the picture to draw (default: %(default)s)",
    )
    add("--part", choices=("presence", "size"), help="draw only this part of a hurdle")
    add("--time", help="the time to map (default: the last)")
    either = plot.add_mutually_exclusive_group().add_argument
    either(
        "--place",
        type=_numbers,
        metavar="X,Y",
        help="the place whose series is drawn (default: the busiest station)",
    )
    words = "a series or station to draw, with commas between its columns; may be repeated"
    either("--series", action="append", metavar="NAME", help=words)
    add("--horizon", metavar="LENGTH", help="how far to forecast")

    add = export.add_argument
    add(
        "--out",
        required=True,
        type=output_folder,
        metavar="DIR",
        help="the folder to write, such as served/1",
    )
    words = "where demo.png and stations.csv go (default: %(default)s)"
    demo.add_argument("--out", type=output_folder, default="demo-output", metavar="DIR", help=words)
    for command in (predict, forecast):
        words = "the CSV file to write, or NetCDF if it ends in .nc (default: standard output)"
        command.add_argument("--out", type=output_file(CSV + NETCDF), metavar="FILE", help=words)
    for command in named("plot map"):
        words = "which of several targets a picture shows (default: the first)"
        command.add_argument("--target", metavar="COL", help=words)
    for command in named("predict forecast map"):
        words = "also write p_above, the chance that a new observation exceeds this"
        command.add_argument("--above", type=_number, metavar="LIMIT", help=words)
        words = "also write these quantiles, such as 0.5,0.9, as the columns q0.5 and q0.9"
        command.add_argument("--quantiles", type=_shares, default=(), metavar="Q,...", help=words)
    for command in (forecast, plot):
        words = "the number of points on each side of the maps in a .nc file (default: 50)"
        command.add_argument("--resolution", type=_count, default=50, metavar="N", help=words)
    for command in named("predict forecast map evaluate aggregate parameters export"):
        words = "the probability that each interval covers (default: 0.95)"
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
