// A circuit board with two chips under the base of one heat sink, in mm.
SetFactory("OpenCASCADE");
Box(2) = {10, 10, 1.6, 10, 10, 1};
Box(3) = {40, 10, 1.6, 10, 10, 1};
Box(4) = {5, 5, 2.6, 50, 20, 4};
// The board conducts so little across itself that it needs thin cells.
For k In {0:3}
  Box(10 + k) = {0, 0, 0.4 * k, 60, 30, 0.4};
EndFor
Coherence;
Physical Volume("board") = {10:13};
Physical Volume("cpu") = {2};
Physical Volume("gpu") = {3};
Physical Volume("sink") = {4};
