"""The compressed XDMF that meshio writes by default."""

import base64
import zlib

import h5py
import pytest

from fxpod.errors import InputError
from fxpod.meshes.formats.xdmf.grids import read_xdmf

# Both files are from meshio.Mesh(POINTS, {"triangle": [[0, 1, 2], [0, 2, 3]]},
# cell_data={"name_to_read": [[4, 7]]}).write("tiny.xdmf").
POINTS = [[0, 0], [2, 0], [2, 1], [0, 1]]
XDMF = """<Xdmf Version="3.0"><Domain><Grid Name="Grid"><Geometry GeometryType="XY">
<DataItem DataType="Float" Dimensions="4 2" Format="HDF" Precision="8">tiny.h5:/data0</DataItem>
</Geometry><Topology TopologyType="Triangle" NumberOfElements="2" NodesPerElement="3">
<DataItem DataType="Int" Dimensions="2 3" Format="HDF" Precision="8">tiny.h5:/data1</DataItem>
</Topology><Attribute Name="name_to_read" AttributeType="Scalar" Center="Cell">
<DataItem DataType="Int" Dimensions="2" Format="HDF" Precision="8">tiny.h5:/data2</DataItem>
</Attribute></Grid></Domain></Xdmf>"""
PACKED = """
eNrtmM9LAkEUx9/MakyapRAl0UEiyEMHCw/eLFDxVFIdPIVLWh06SnjsFPZ3RNDRP8FDRJcgOkWX/oMuXepkO7uzu7q4SpBB
+v1cnu/HzHNnZ4a376qYK0RCSyGSCEEBilI3HUVmvVe3/RUlmZJNJW+5bWemL67sMTW/N+5gL5+X0R0Pdp5UwJJxApNIMb9d
krKs9ISSD7w3rqrX9ZSSG0pudu3PzA/zMpqyxjJbT1qSWwa1Lcn+G15dM3asjIwlsiRMyxalw5TuaJY/aFiln2vWhGHjyeQP
5uQT5gmq1o7P9HrNmV+ok6BxrRF0U3PTZVIayXvY39nNMeOphP0etMHx9m3SWhwcZ5/rz5XJ2M/yvmN97rv5IeNac726d78J
XBUAAAAAAGNF4/Co0g4ttz6yL9dN/kVr7/xN2i6okHwM3Oh0f3L5TPRE04ZVv6DzZER+bM9g5QAAAID/y7B+pNt3pL66RlFz
aFSQ04+U/EIfsh13U2rktKLKI10Pvz7awpBxd54+mned0EcDAAAAABj3OtqqXhnrraP5yOtmLlbdVF1l5+mfrodfHT3rE//q
Uz+jbgYAAADGl28P5o0M
"""
HDF5 = zlib.decompress(base64.b64decode(PACKED))


def read(folder, xdmf, hdf5):
    (folder / "tiny.xdmf").write_text(xdmf)
    if hdf5:
        (folder / "tiny.h5").write_bytes(hdf5)
    return read_xdmf(folder / "tiny.xdmf")


def test_compressed_arrays(tmp_path):
    mesh = read(tmp_path, XDMF, HDF5)
    assert mesh.points.tolist() == POINTS
    cells = {block.tags: block.nodes.tolist() for block in mesh.blocks}
    assert cells == {(4,): [[0, 1, 2]], (7,): [[0, 2, 3]]}


def test_gzip_with_shuffle(tmp_path):
    with h5py.File(tmp_path / "tiny.h5", "w") as file:
        for k, values in enumerate([POINTS, [[0, 1, 2], [0, 2, 3]], [4, 7]]):
            file.create_dataset(f"data{k}", data=values, compression="gzip", shuffle=True)
    assert read(tmp_path, XDMF, None).points.tolist() == POINTS


@pytest.mark.parametrize(
    ("xdmf", "hdf5", "message"),
    [
        (XDMF, None, "tiny.h5 is missing"),
        (XDMF, HDF5[:3000], "may be damaged"),
        (XDMF.replace("data1", "other"), HDF5, "cannot read /other"),
        (XDMF.replace("4 2", "5 2"), HDF5, "expects 10 values"),
    ],
    ids=["missing", "cut short", "no such array", "another shape"],
)
def test_a_bad_data_file_is_refused_quietly(tmp_path, capfd, xdmf, hdf5, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, xdmf, hdf5)
    assert capfd.readouterr() == ("", "")
