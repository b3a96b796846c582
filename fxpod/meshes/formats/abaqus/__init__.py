"""Reading Abaqus input files, flat or with parts and instances.

meshio knows neither the heat-transfer elements, nor instances, nor surfaces.
"""
