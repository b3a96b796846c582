"""Reading and meshing with gmsh, in a child process and from checked copies of the files."""
