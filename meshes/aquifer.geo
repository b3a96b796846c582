// A wide aquifer around a well at the origin, in metres. Cells grow with the distance from it.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 10000};
Point(2) = {0, 0, 0};
Point{2} In Surface{1};

Field[1] = MathEval;
Field[1].F = "1 + 0.12 * Sqrt(x^2 + y^2)";
Background Field = 1;
Mesh.MeshSizeFromPoints = 0;
Mesh.MeshSizeExtendFromBoundary = 0;

Physical Surface("aquifer") = {1};
Physical Curve("far") = {1};
