// A convex pentagon around the origin, of area 2.59.
Point(1) = {-0.7, -0.8, 0};
Point(2) = {0.8, -0.8, 0};
Point(3) = {1, 0.3, 0};
Point(4) = {0, 1, 0};
Point(5) = {-1, 0.2, 0};
For k In {1:5}
  Line(k) = {k, k % 5 + 1};
EndFor
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};

Physical Surface("polygon") = {1};
Physical Curve("edges") = {1:5};
Mesh.MeshSizeMax = 0.05;
