"""Reading a GIS's vector files through GeoPandas: shapefiles, GeoPackages and FlatGeobuf.

A mask may be GeoJSON too. A file's content decides its format, and not its name.
"""

import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

from tfp_stgp.foundations.extras import geo_library

from . import archives, files, geojson
from .options import Options, option, some

_SHAPEFILE, _GEOPACKAGE, _FLATGEOBUF = b"\x00\x00\x27\x0a", b"SQLite format 3\x00", b"fgb\x03"
SIGNATURES = (_SHAPEFILE, _GEOPACKAGE, _FLATGEOBUF)
_ENDINGS = {_SHAPEFILE: ".shp", _GEOPACKAGE: ".gpkg", _FLATGEOBUF: ".fgb"}
_SHAPEFILE_PARTS = ("shp", "shx", "dbf", "prj", "cpg")


def is_zipped_shapefile(data: bytes, name: str) -> bool:
    """Return whether these bytes are an archive that holds a shapefile."""
    return any(x.path.lower().endswith(".shp") for x in archives.members_of(data, name) or ())


def _layer(layers: list[str], name: str, options: Options) -> str:
    """Return the layer that `sheet` names, or else the only one."""
    if options.sheet is None and len(layers) == 1:
        return layers[0]
    if options.sheet in layers:
        return str(options.sheet)
    if not layers:
        raise ValueError(f"{name} holds no layer. Export it again.")
    raise ValueError(
        f"{name} holds the layers {some(layers)}. Choose one, as in {option('sheet', layers[0])}."
    )


def _read_layer(path: Path, name: str, options: Options, kind: str) -> Any:
    """Return one layer of a file. Among several, one whose shapes are of that `kind` is
    preferred.
    """
    geopandas = geo_library("geopandas", f"Reading {name}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # GDAL's remarks on a file's name
            layers = geopandas.list_layers(path)
            suited = layers[[kind in str(x) for x in layers["geometry_type"]]]
            names = list((suited if len(suited) and options.sheet is None else layers)["name"])
            layer = _layer(names, name, options)
            return geopandas.read_file(path, layer=layer, encoding=options.encoding)
    except RuntimeError as error:
        raise ValueError(
            f"{name} is truncated or damaged ({error}). Copy it again. A shapefile needs its "
            ".shx, .dbf and .prj files beside it, or with it in a zip."
        ) from error


def _unzip_shapefile(data: bytes, name: str, options: Options, folder: Path) -> Path:
    """Unpack the files of one shapefile into a folder, and return the path of its shapes."""
    members, budget = archives.members_of(data, name) or [], files.Budget(name)
    chosen = _layer([x.path for x in members if x.path.lower().endswith(".shp")], name, options)
    for member in members:
        stem, _, ending = member.path.rpartition(".")
        if stem == chosen.rpartition(".")[0] and ending.lower() in _SHAPEFILE_PARTS:
            budget.spend(member.size)
            (folder / f"layer.{ending.lower()}").write_bytes(member.read(budget))
    return folder / "layer.shp"


def _read(source: Any, name: str, options: Options, kind: str) -> Any:
    """Return the GeoDataFrame of a path or of bytes, with the CRS that the file states."""
    if not isinstance(source, bytes):
        return _read_layer(Path(source).expanduser().resolve(), name, options, kind)
    if geojson.is_geojson(source):
        return geojson.as_shapes(geojson.parsed(source, name, options), name)
    with tempfile.TemporaryDirectory() as folder:
        if is_zipped_shapefile(source, name):
            path = _unzip_shapefile(source, name, options, Path(folder))
            return _read_layer(path, name, Options(encoding=options.encoding), kind)
        ending = next(y for x, y in _ENDINGS.items() if source.startswith(x))
        (path := Path(folder, "layer" + ending)).write_bytes(source)
        return _read_layer(path, name, options, kind)


def read_polygons(path: Any) -> Any:
    """Return the shapes in the file of a mask, with the CRS that it states."""
    name = os.fspath(path)
    # A shapefile is read where it lies, beside its other files.
    is_binary = files.first_bytes(Path(path).expanduser()).startswith(SIGNATURES)
    source = path if is_binary else files.contents(path, name)
    if isinstance(source, bytes) and not (
        source.startswith(SIGNATURES)
        or geojson.is_geojson(source)
        or is_zipped_shapefile(source, name)
    ):
        raise ValueError(
            f"The mask {name} is not GeoJSON, a GeoPackage, a shapefile or FlatGeobuf. Save it as "
            "one of those."
        )
    try:
        shapes = _read(source, name, Options(), "Polygon")
    except ValueError as error:
        if "(in Python, sheet=" not in str(error):
            raise
        raise ValueError(  # `sheet` is for a table, so that cure would not work.
            f"{name} holds several layers. Save that of the mask as a file of its own."
        ) from error
    if not hasattr(shapes, "to_crs"):
        raise ValueError(f"The mask {name} holds no shapes. Give a file of polygons.")
    return shapes


def read_points(source: Any, name: str, options: Options) -> Any:
    """Return the features of a path or of bytes. A multipoint of one point counts as that point."""
    shapes = _read(source, name, options, "Point")
    if not hasattr(shapes, "to_crs"):  # It is a GeoPackage's table of attributes.
        return shapes
    lone = (shapes.geom_type == "MultiPoint") & (shapes.count_geometries() == 1)
    shapes.loc[lone, shapes.geometry.name] = shapes.geometry[lone].get_geometry(0)
    return shapes
