// The unit disk, centred on the origin.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};

Physical Surface("disk") = {1};
Physical Curve("rim") = {1};
Mesh.MeshSizeMax = 0.05;
