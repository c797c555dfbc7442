"""Reading the vector files of a GIS as GeoDataFrames. The content decides the format."""

import json
import os
import re
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tfp_stgp.foundations.extras import geo_library

from . import archives, files
from .options import Options, option, some
from .points import WGS84, could_be_degrees

_SHAPEFILE, _GEOPACKAGE, _FLATGEOBUF = b"\x00\x00\x27\x0a", b"SQLite format 3\x00", b"fgb\x03"
_ENDINGS = {_SHAPEFILE: ".shp", _GEOPACKAGE: ".gpkg", _FLATGEOBUF: ".fgb"}
_SHAPEFILE_PARTS = ("shp", "shx", "dbf", "prj", "cpg")
_JSON_OBJECT = re.compile(rb'\{\s*"')
_SHAPE_TYPE = re.compile(rb'"type"\s*:\s*"(Feature|(Multi)?(Point|LineString|Polygon)|GeometryC)')


def _is_geojson(data: bytes) -> bool:
    # Without its zeros and its byte order mark, UTF-16 looks like ASCII.
    head = data[:100_000].replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return bool(_JSON_OBJECT.match(head) and _SHAPE_TYPE.search(head))


def is_vector(data: bytes) -> bool:
    """Return whether these bytes start a shapefile, a GeoPackage, FlatGeobuf or GeoJSON."""
    return data.startswith((_SHAPEFILE, _GEOPACKAGE, _FLATGEOBUF)) or _is_geojson(data)


def is_vector_path(source: Any) -> bool:
    """Return whether a file is read where it lies, as a shapefile must be, beside its others."""
    path = Path(source).expanduser()
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(16).startswith((_SHAPEFILE, _GEOPACKAGE, _FLATGEOBUF))


def is_zipped_shapefile(data: bytes) -> bool:
    return any(path.lower().endswith(".shp") for path in archives.paths_in(data))


def of_geojson(content: Mapping[str, Any], name: str) -> Any:
    """Return a GeoJSON object as a GeoDataFrame, whose CRS is None unless the object names one."""
    geopandas = geo_library("geopandas", f"Reading {name}")
    try:
        features = content.get("features", [content])
        features = [x if {"geometry", "properties"} & {*x} else {"geometry": x} for x in features]
        # With no feature at all, GeoPandas would make no column of shapes.
        features = [{"properties": {}, "geometry": None, **x} for x in features or [{}]]
        shapes = geopandas.GeoDataFrame.from_features(features)
    except Exception as error:  # Shapely passes on whatever a wrong nesting of lists raises.
        raise ValueError(f"{name} is not valid GeoJSON ({error!r}). Export it again.") from error
    if not (crs := content.get("crs")):
        return shapes
    try:
        about = crs if isinstance(crs, str) else crs["properties"]
        return shapes.set_crs(
            about if isinstance(about, str) else about.get("name") or about["code"]
        )
    except (LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(
            f"The member `crs` of {name} names no known CRS: {crs!r:.200}. Correct or remove it."
        ) from error


def _read_geojson(data: bytes, name: str, options: Options) -> Any:
    try:
        content = json.loads(files.text(data, name, options)[0])
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{name}, line {error.lineno} is truncated, or is not valid GeoJSON ({error.msg}). "
            "Export it again."
        ) from error
    return of_geojson(content, name)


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
    """Return a layer of a file. Among several, one of that `kind` of shape is preferred."""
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
    paths = archives.paths_in(data)
    chosen = _layer([x for x in paths if x.lower().endswith(".shp")], name, options)
    for path in paths:
        stem, _, ending = path.rpartition(".")
        if stem == chosen.rpartition(".")[0] and ending.lower() in _SHAPEFILE_PARTS:
            member = archives.unzipped(data, name, Options(sheet=path))
            (folder / f"layer.{ending.lower()}").write_bytes(member[1] if member else b"")
    return folder / "layer.shp"


def _read(source: Any, name: str, options: Options, kind: str) -> Any:
    """Return the GeoDataFrame of a path or of bytes, with the CRS that the file states."""
    if not isinstance(source, bytes):
        return _read_layer(Path(source).expanduser().resolve(), name, options, kind)
    if _is_geojson(source):
        return _read_geojson(source, name, options)
    with tempfile.TemporaryDirectory() as folder:
        if is_zipped_shapefile(source):
            path = _unzip_shapefile(source, name, options, Path(folder))
            return _read_layer(path, name, Options(encoding=options.encoding), kind)
        ending = next(y for x, y in _ENDINGS.items() if source.startswith(x))
        (path := Path(folder, "layer" + ending)).write_bytes(source)
        return _read_layer(path, name, options, kind)


def read_polygons(path: Any) -> Any:
    """Return the shapes in the file of a mask, with the CRS that it states."""
    name = os.fspath(path)
    source = path if is_vector_path(path) else files.contents(path, name)
    if isinstance(source, bytes) and not (is_vector(source) or is_zipped_shapefile(source)):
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
    """Return the rows of a path or of bytes. A multipoint of one point counts as that point."""
    shapes = _read(source, name, options, "Point")
    if not hasattr(shapes, "to_crs"):  # It is a GeoPackage's table of attributes.
        return shapes
    lone = (shapes.geom_type == "MultiPoint") & (shapes.count_geometries() == 1)
    shapes.loc[lone, shapes.geometry.name] = shapes.geometry[lone].get_geometry(0)
    # GeoJSON that names no CRS is in WGS 84 (RFC 7946), unless its numbers say otherwise.
    if shapes.crs is None and isinstance(source, bytes) and _is_geojson(source):
        west, south, east, north = shapes.total_bounds
        if could_be_degrees([west, east], [south, north]):
            return shapes.set_crs(WGS84)
    return shapes
