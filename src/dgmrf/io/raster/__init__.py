"""GeoTIFF, ESRI ASCII and whatever else GDAL reads."""
