// A 2 by 1 circuit board with a copper pad, [0.3, 0.9] x [0.25, 0.75],
// and a hole of radius 0.2 at (1.5, 0.5).
Point(1) = {0, 0, 0};
Point(2) = {2, 0, 0};
Point(3) = {2, 1, 0};
Point(4) = {0, 1, 0};
Point(5) = {0.3, 0.25, 0};
Point(6) = {0.9, 0.25, 0};
Point(7) = {0.9, 0.75, 0};
Point(8) = {0.3, 0.75, 0};
Point(9) = {1.7, 0.5, 0};
Point(10) = {1.5, 0.7, 0};
Point(11) = {1.3, 0.5, 0};
Point(12) = {1.5, 0.3, 0};
Point(13) = {1.5, 0.5, 0};
For k In {1:4}
  next = k % 4 + 1;
  Line(k) = {k, next};
  Line(4 + k) = {4 + k, 4 + next};
  Circle(8 + k) = {8 + k, 13, 8 + next};
EndFor
Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Curve Loop(3) = {9:12};
Plane Surface(1) = {2};
Plane Surface(2) = {1, 2, 3};

Physical Surface("copper") = {1};
Physical Surface("board") = {2};
Physical Curve("left") = {4};
Physical Curve("right") = {2};
Physical Curve("hole") = {9:12};
Physical Curve("edges") = {1, 3};  // the two long sides
Mesh.MeshSizeMax = 0.04;
