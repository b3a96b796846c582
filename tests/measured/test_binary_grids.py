"""GeoTIFF and NetCDF, as their own libraries write them."""

import sys

import netCDF4
import numpy as np
import pytest
import rasterio

import fxpod
from fxpod import read_field
from fxpod.errors import InputError
from fxpod.meshes import box_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NORTH_UP = (2, 0, 10, 0, -2, 24)


def tiff(path, bands, transform=NORTH_UP, options=None, **attributes):
    count, height, width = bands.shape
    shape = {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    place = {"transform": rasterio.Affine(*transform), "compress": "lzw", **(options or {})}
    with rasterio.open(path, "w", driver="GTiff", **shape, **place) as file:
        file.write(bands)
        for key, value in attributes.items():
            setattr(file, key, value)
    return path


def test_a_packed_geotiff_with_a_gap(tmp_path):
    cells = np.int16([[[1, 2, -1], [4, 5, 6]]])
    path = tiff(tmp_path / "a.tif", cells, nodata=-1, scales=[0.5], offsets=[100])
    x = [[10, 12.1, 11.9, 16], [24, 22.1, 21.9, 20]]
    assert read_field(path)(x).tolist() == [100.5, 101, 102, 103]
    assert read_field(path, method="linear")([[12], [22]]) == 101.5
    assert read_field(path, outside="nearest", missing=4)([[11], [20]]) == 102.5
    with pytest.raises(InputError, match=r"does not cover the point \(15, 23\)"):
        read_field(path)([[15], [23]])


def test_turned_cells_and_bands(tmp_path):
    cells = np.arange(12.0).reshape(2, 2, 3)
    path = tiff(tmp_path / "a.tiff", cells, (0.8, -0.6, 5, 0.6, 0.8, 7), descriptions=["vx", "vy"])
    with rasterio.open(path) as file:
        x = np.transpose([file.xy(row, column) for row in (0, 1) for column in (0, 1, 2)])
    assert np.array_equal(read_field(path, ["vx", "2"])(x), cells.reshape(2, -1))
    with pytest.raises(InputError, match="several bands; choose one with value: vx, vy"):
        read_field(path)


def test_doubts_about_a_geotiff(tmp_path):
    cells, path = np.float32([[[1, -3.4e38]]]), tmp_path / "a.tif"
    with pytest.raises(InputError, match=r"holds -3\.4e\+38.*give it as missing"):
        read_field(tiff(path, cells))
    with pytest.warns(UserWarning, match="degrees"):
        field = read_field(tiff(path, cells, crs="EPSG:4326"), missing=-3.4e38, outside=7)
    assert field([[11, 13], [23, 23]]).tolist() == [1, 7]
    with pytest.warns(rasterio.errors.NotGeoreferencedWarning):
        tiff(path, cells, (1, 0, 0, 0, 1, 0))
    with pytest.raises(InputError, match="does not say where its cells lie"):
        read_field(path)


def netcdf(path, form="NETCDF4", **variables):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, (dimensions, values, *attributes) in variables.items():
            for dimension, size in zip(dimensions.split(), np.shape(values), strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            variable = file.createVariable(name, "f8", dimensions.split(), fill_value=-9.0)
            variable.setncatts(dict(*attributes))
            variable[:] = values
    return path


EAST, NORTH = np.array([0.0, 1, 3]), np.array([2.0, 1])
PLANE = EAST + 10 * NORTH[:, None]
GRID = {"x": ("x", EAST), "y": ("y", NORTH)}


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_netcdf_grid_at_its_last_time(tmp_path, form):
    path = netcdf(
        tmp_path / "a.nc",
        form,
        day=("day", [5, 1], {"units": "days since 2020-01-01"}),
        e=("e", EAST, {"axis": "X", "bounds": "edges"}),
        edges=("e two", np.zeros((3, 2))),
        northing=("northing", NORTH),
        k=("day e level northing", [PLANE.T[:, None], 0 * PLANE.T[:, None]], {"scale_factor": 0.5}),
    )
    assert read_field(path)([[0.5, 4, -0.5], [1.2, 2, 0.5]]) == pytest.approx([12.5, 23, 10])
    assert read_field(path, method="nearest")([[2.1], [1.2]]) == 13
    with pytest.raises(InputError, match="does not cover"):
        read_field(path)([[4.1], [2]])


def test_netcdf_gaps_lists_sections_and_choices(tmp_path):
    path = tmp_path / "a.nc"
    netcdf(path, **GRID, k=("y x", np.ma.masked_equal(PLANE, 23)), elevation=("y x", PLANE))
    assert read_field(path, "k", outside=0)([[1.5, 2.5], [2, 2]]).tolist() == [21, 0]
    with pytest.raises(InputError, match="choose one with value: k, elevation"):
        read_field(path)
    netcdf(path, x=("n", [0, 1, 0]), y=("n", [0, 0, 1]), k=("n", [0, 1, 10]))
    assert read_field(path)([[0.2], [0.3]]) == pytest.approx(3.2)
    netcdf(path, x=("x", EAST), layer=("layer", NORTH, {"positive": "down"}), k=("layer x", PLANE))
    with pytest.raises(InputError, match=r"varies along 'layer'.*with x, y or z"):
        read_field(path)
    with pytest.warns(UserWarning, match="'layer' counts downwards"):
        assert read_field(path, z="layer")([[0.5], [1.2]]) == pytest.approx(12.5)
    with pytest.warns(UserWarning, match="degrees"):
        read_field(netcdf(path, lon=("lon", EAST), lat=("lat", NORTH), k=("lat lon", PLANE)))


@pytest.mark.parallel
def test_both_as_coefficients_on_all_ranks(comm, shared_path):
    """Two layers in series, of conductivity 1 and 3: the interface is at 3/4."""
    if comm.rank == 0:
        tiff(shared_path / "a.tif", np.float32([[[1, 3]]]), (1, 0, 0, 0, -1, 1))
        netcdf(shared_path / "a.nc", x=("x", [0.5, 1.5]), k=("x", [1, 3]))
    comm.barrier()
    ends = [fxpod.Dirichlet("left", 0), fxpod.Dirichlet("right", 1)]
    for name in ("a.tif", "a.nc"):
        a = read_field(shared_path / name, method="nearest")
        problem = fxpod.Problem(box_mesh([[0, 0], [2, 1]], 4), a=a, T=np.inf, boundary=ends)
        assert problem.observe(0, [[1, 0.3]]) == pytest.approx([0.75])


@pytest.mark.parametrize(
    ("name", "absent", "message"),
    [
        ("a.tif", "rasterio", r"a GeoTIFF needs rasterio .*pip install '\.\[formats\]'"),
        ("a.nc", "netCDF4", r"NetCDF needs netCDF4 .*pip install '\.\[formats\]'"),
        ("a.tif", "", "cannot be read as a GeoTIFF; it may be damaged"),
        ("a.nc", "", "cannot be read as NetCDF; it may be damaged"),
        ("a.shp", "", "a layer of shapes, which is not read; convert it with gdal_rasterize"),
        ("a.vti", "", "VTK file, which is not read; .* save a .vtu"),
    ],
)
def test_the_format_and_the_way_out_are_named(tmp_path, monkeypatch, name, absent, message):
    monkeypatch.setitem(sys.modules, absent, None)
    (tmp_path / name).write_text("neither")
    with pytest.raises(InputError, match=message):
        read_field(tmp_path / name)


def test_a_classic_netcdf_file_that_is_cut_short(tmp_path):
    path = netcdf(tmp_path / "a.nc", "NETCDF3_CLASSIC", **GRID, k=("y x", PLANE))
    path.write_bytes(path.read_bytes()[:-16])
    with pytest.raises(InputError, match="cut short"):
        read_field(path)
