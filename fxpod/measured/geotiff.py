"""Reading a band of a GeoTIFF, through rasterio."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from fxpod.arrays import Array
from fxpod.errors import InputError, library
from fxpod.measured.field import IN_DEGREES, Samples, chosen
from fxpod.measured.raster import raster, with_gaps


def read_geotiff(path: Path, name: str | None, method: str | None, missing: Array) -> Samples:
    """A band, by its description or its number from 1, on cells that may be turned or sheared."""
    rasterio = library("rasterio", "a GeoTIFF")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path.absolute(), driver="GTiff") as file:
            if file.transform.is_identity or file.transform.is_degenerate:
                raise InputError(
                    "it does not say where its cells lie. Give it edges with "
                    "`gdal_translate -a_ullr XMIN YMAX XMAX YMIN FILE NEW.tif`, or use gdalwarp"
                )
            if file.subdatasets:
                raise InputError("it holds several images; take one out with gdal_translate")
            labels = [label or str(k) for k, label in enumerate(file.descriptions, 1)]
            numbers = {str(k): k for k in file.indexes}
            bands = dict(zip(labels, file.indexes, strict=True))
            bands = bands if len(bands) == file.count and name not in numbers else numbers
            data = [b for b, k in bands.items() if file.colorinterp[k - 1].name != "alpha"]
            band = bands[chosen("band", name, list(bands), data)]
            values = with_gaps(file.read(band, masked=True), missing)
            values = values * file.scales[band - 1] + file.offsets[band - 1]
            matrix, corner = np.split(np.reshape(file.transform[:6], (2, 3)).T, [2])
            notes = (IN_DEGREES,) * bool(file.crs and file.crs.is_geographic)
    pixels, inverse = raster(values.T, np.zeros(2), np.ones(2), method), np.linalg.inv(matrix)
    return replace(
        pixels,
        points=corner + pixels.points @ matrix,
        between=lambda x: pixels.between((x - corner) @ inverse),
        warnings=notes,
    )
