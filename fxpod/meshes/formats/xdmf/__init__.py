"""Reading XDMF files. meshio reads neither DOLFINx's tags nor collections of grids."""
