"""The formats that fxpod knows and does not read, each with the way out."""

_FROM_FLUENT = "export it as Abaqus or Nastran (File > Export > Solution Data), or through ParaView"
_THROUGH_PARAVIEW = (
    "open it in ParaView, apply Merge Blocks or Append Datasets, and save a .vtu file"
)

FLUENT = f"it is a mesh of Ansys Fluent, which is not read; {_FROM_FLUENT}"
UNREAD = {
    suffix: f"it is {kind}, which is not read; {way}"
    for suffixes, kind, way in [
        (".cas .cas.gz .cas.h5 .msh.h5 .msh.gz", "a file of Ansys Fluent", _FROM_FLUENT),
        (
            ".db .rst .rth .mechdb .mechdat",
            "a binary file of Ansys",
            "write a .cdb with CDWRITE,DB",
        ),
        (".odb .cae", "a database of Abaqus", "write the job's .inp file"),
        (".op2 .xdb", "a result file of Nastran", "use the .bdf file"),
        (".mph .mphbin", "a binary file of COMSOL", "export the mesh as .mphtxt"),
        (".k .key .dyn", "a deck of LS-DYNA", "export it as Nastran or Abaqus"),
        (".hdf", "a study of Salome", "export the mesh as .med"),
        (".h5", "bare HDF5", "name the .xdmf file that describes it"),
        (".cgns", "CGNS", _THROUGH_PARAVIEW),
        (".foam", "a case of OpenFOAM", _THROUGH_PARAVIEW),
        (".case .encas", "a case of EnSight", _THROUGH_PARAVIEW),
        (".plt .tec", "a file of Tecplot", _THROUGH_PARAVIEW),
        (".bp", "an ADIOS2 file", "write it with DOLFINx's XDMFFile or VTKFile"),
        (".vti .vtr .vts .vtp .vtm .vtkhdf", "another kind of VTK file", _THROUGH_PARAVIEW),
        (".stl .ply .off .mesh", "an STL, PLY, OFF or Medit mesh", "save it from gmsh as .msh"),
        (".x_t .x_b .sat .sldprt .sldasm .ipt .fcstd .dwg .dxf", "a CAD format", "export STEP"),
    ]
    for suffix in suffixes.split()
}
