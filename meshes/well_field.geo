// A wide aquifer around a field of wells, in metres. Cells are 1.5 m within 22 m of the origin.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1000};

Field[1] = MathEval;
Field[1].F = "1.5 + 0.25 * Max(Sqrt(x^2 + y^2) - 22, 0)";
Background Field = 1;
Mesh.MeshSizeFromPoints = 0;
Mesh.MeshSizeExtendFromBoundary = 0;

Physical Surface("aquifer") = {1};
Physical Curve("far") = {1};
