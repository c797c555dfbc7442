"""Coordinate systems, masks, rasters and GeoTIFFs, through the libraries of the extra `geo`."""
