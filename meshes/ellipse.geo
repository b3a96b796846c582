// An ellipse with the semi-axes 1 and 0.6, centred on the origin.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1, 0.6};

Physical Surface("ellipse") = {1};
Physical Curve("rim") = {1};
Mesh.MeshSizeMax = 0.05;
